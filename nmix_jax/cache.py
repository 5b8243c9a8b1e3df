"""Compiled code kept on disk between processes."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from nmix_jax.errors import InputError
from nmix_jax.files import PathLike

_MOST_BYTES = 256 * 2**20
_UNREADABLE = "Error reading persistent compilation cache entry for '([^']*)'"
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")
"""How JAX names its files: the function, a hash and a suffix. Nothing else is ever deleted."""


def enable_cache(folder: PathLike | None = None) -> Path:
    """Keep the code that JAX compiles from now on, so that later processes that call this need not compile it again.

    It applies to all of JAX in this process, and replaces any cache folder that JAX had. Each call trims the cache to
    256 MiB, oldest first, and an entry that cannot be read is deleted. Other files in the folder are left alone.

    Args:
        folder: Created with mode 0700 if it is absent. The default is the `nmix` command's, `$XDG_CACHE_HOME/nmix_jax`
            or else `~/.cache/nmix_jax`.

    Returns:
        The folder in use.

    Raises:
        InputError: If the folder cannot be created or written, or is not yours alone, since whoever can write to it
            can run code as you.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        raise InputError("Cannot keep compiled code: JAX's setting jax_enable_compilation_cache is off. Turn it on.")
    try:
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "nmix_jax"
        path = Path(folder).expanduser().resolve()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        fault = _fault(path)
    except (OSError, RuntimeError, TypeError, ValueError) as problem:
        fault = f"it cannot be made a folder ({getattr(problem, 'strerror', None) or problem}). Choose another"
    if fault:
        raise InputError(f"Cannot keep compiled code in {folder}: {fault}.")
    _trim(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX holds on to the first folder that it has used.
    _repair_on_warning(path)
    return path


def _fault(folder: Path) -> str | None:
    """Why the folder will not do, and the remedy."""
    status = folder.stat()
    if hasattr(os, "getuid"):
        if status.st_uid != os.getuid():
            return "it belongs to another user. Choose a folder of your own"
        if status.st_mode & 0o077:
            return f"it is open to other users (mode {status.st_mode & 0o777:o}). Use chmod 700, or name a new folder"
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        return "you cannot both read and write it. Choose another folder"
    return None


def _repair_on_warning(folder: Path) -> None:
    """JAX warns of an entry that it cannot read and compiles afresh, but never overwrites one, so delete it."""
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
        if unreadable := re.match(_UNREADABLE, str(message)):
            _forget(folder, unreadable[1])
        else:
            show(message, *where, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = repair_or_show


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _ENTRY.fullmatch(path.name) and path.is_file()]


def _forget(folder: Path, function: str) -> None:
    """Delete the entries named after a function, or all of them if none is."""
    with contextlib.suppress(OSError):
        entries = _entries(folder)
        for entry in [entry for entry in entries if entry.name.startswith(f"{function}-")] or entries:
            entry.unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Delete the oldest entries beyond the size limit."""
    with contextlib.suppress(OSError):  # Another process may be trimming too.
        kept = 0
        for entry in sorted(_entries(folder), key=lambda entry: -entry.stat().st_mtime):
            kept += entry.stat().st_size
            if kept > _MOST_BYTES:
                entry.unlink()
