"""Whether a fitted model could have produced its counts."""
