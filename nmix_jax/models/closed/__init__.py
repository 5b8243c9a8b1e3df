"""Closed populations: one N for each site."""
