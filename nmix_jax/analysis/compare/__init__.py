"""Ranking, testing, selecting and averaging models."""
