"""Choosing a slow path only when it is needed."""

from collections.abc import Sequence

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_in_batch(flags: Array) -> Array:
    """One answer for a whole `vmap`, under which a `cond` would otherwise run both branches."""
    return flags.any()


@any_in_batch.def_vmap
def _over_the_batch(size: int, batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False
