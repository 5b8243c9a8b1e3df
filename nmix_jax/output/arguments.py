"""Checks of what the functions that write and read files are given."""

import os

from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, writable
from nmix_jax.output.kinds import OutputKind, check_replaceable


def require_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {type(path).__name__}.")


def require_output(path: PathLike, kind: OutputKind, suffixes: tuple[str, ...]) -> None:
    """Refuse to replace a file that is not of this kind, either by its contents or by one of these suffixes."""
    require_path(path)
    if writable(path).suffix.lower() not in suffixes:
        check_replaceable(path, kind)
