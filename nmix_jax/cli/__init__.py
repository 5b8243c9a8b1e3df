"""The `nmix` command: argument parsing only."""
