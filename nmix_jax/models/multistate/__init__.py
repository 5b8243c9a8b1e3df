"""Open populations whose animals each belong to one of several states or stages."""
