"""Checks of what the functions that write and read files are given."""

import os

from nmix_jax.errors import InputError


def require_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {type(path).__name__}.")
