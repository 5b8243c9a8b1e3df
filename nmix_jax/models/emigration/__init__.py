"""Temporary emigration: one superpopulation for each site, of which a share is available in each season."""
