"""The command's cache of compiled code.

Whoever can write to the folder can run code as the user, so it is used only if it is the user's alone.
"""

import contextlib
import os
from pathlib import Path

import jax

_MOST_BYTES = 256 * 2**20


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


def _trim(folder: Path) -> None:
    """Delete the oldest entries beyond the size limit."""
    kept = 0
    for entry in sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime):
        kept += entry.stat().st_size
        if kept > _MOST_BYTES:
            os.unlink(entry)
