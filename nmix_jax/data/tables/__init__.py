"""From tables and arrays, however they are laid out, to the long table of a survey."""
