"""The commands and their flags, declared with the standard library alone, so that help and usage errors are quick."""
