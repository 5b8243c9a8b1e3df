"""The command's cache of compiled code.

Whoever can write to the folder can run code as the user, so it is used only if it is the user's alone.
"""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 256 * 2**20
_UNREADABLE = "Error reading persistent compilation cache entry for '([^']*)'"


def enable_cache() -> None:
    """Keep compiled code between runs, unless NMIX_NO_CACHE is set or JAX already has a cache."""
    if os.environ.get("NMIX_NO_CACHE") or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nmix_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            return
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _repair_on_warning(folder)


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


def _forget(folder: Path, function: str) -> None:
    """Delete the entries named after a function, or all of them if none is."""
    with contextlib.suppress(OSError):
        entries = [entry for entry in folder.iterdir() if not entry.is_dir()]
        for entry in [entry for entry in entries if entry.name.startswith(f"{function}-")] or entries:
            entry.unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Delete the oldest entries beyond the size limit."""
    kept = 0
    for entry in sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime):
        kept += entry.stat().st_size
        if kept > _MOST_BYTES:
            os.unlink(entry)
