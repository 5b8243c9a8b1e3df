"""When the command keeps compiled code."""

import contextlib
import os

import jax

from nmix_jax.cache import enable_cache
from nmix_jax.errors import InputError


def use_cache() -> None:
    """Unless NMIX_NO_CACHE is set or JAX already has a cache. Nobody asked for one, so a bad folder is no error."""
    if not (os.environ.get("NMIX_NO_CACHE") or jax.config.values["jax_compilation_cache_dir"]):
        with contextlib.suppress(InputError):
            enable_cache()
