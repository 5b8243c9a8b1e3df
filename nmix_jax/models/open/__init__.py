"""Open populations: N changes from season to season."""
