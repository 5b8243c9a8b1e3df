"""Plots, reports, tables and saved files."""
