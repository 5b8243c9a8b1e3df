"""The parts of a saved file, whose format is in `docs/reference/saved-files.md`.

A field's meaning never changes within a version.
"""
