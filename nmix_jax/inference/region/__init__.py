"""The number of animals in places that were not surveyed."""
