"""The parts of a saved file. `docs/reference/saved-files.md` defines the format; a field's meaning never changes within a version."""
