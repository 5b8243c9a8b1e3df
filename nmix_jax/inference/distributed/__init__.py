"""A survey whose sites are divided between processes."""
