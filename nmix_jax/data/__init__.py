"""Surveys, file readers and formulas. Nothing here uses JAX."""
