"""Whether the counts determine a fit's estimates."""
