"""Results that a gradient should reuse, where it would otherwise compile and run their code a second time."""

from typing import TypeVar

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name

KEPT = "kept"
"""The name of the arrays that `kept` marks."""

Arrays = TypeVar("Arrays")


def kept(arrays: Arrays) -> Arrays:
    """Mark small results of much work, for a gradient to store when it recomputes all else."""
    return jax.tree.map(lambda x: checkpoint_name(x, KEPT), arrays)


@jax.custom_jvp
def already_known(value: Array, again: Array) -> Array:
    """`value`, with the derivatives of `again`, which equals it. Only a derivative then needs `again` compiled."""
    return value


already_known.defjvp(lambda at, along: (already_known(*at), along[1]))
