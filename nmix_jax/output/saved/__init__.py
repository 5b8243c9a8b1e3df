"""The parts of a saved file. `docs/saving.md` defines the format; a field's meaning never changes within a version."""
