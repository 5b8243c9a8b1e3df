"""Intervals by profile likelihood, the bootstrap and the delta method."""
