"""Results that should be reused, where JAX or XLA would otherwise compile and run their code a second time."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

KEPT = "kept"
"""The name of the arrays that `kept` marks."""

Arrays = TypeVar("Arrays")


def kept(arrays: Arrays) -> Arrays:
    """Mark small results of much work, for a gradient to store when it recomputes all else."""
    return jax.tree.map(lambda x: checkpoint_name(x, KEPT), arrays)


@jax.custom_jvp
def stored(values: Array) -> Array:
    """`values`, computed once, where XLA would repeat their arithmetic for every place that they are broadcast to.

    It repeats whatever it deems cheap, however long the formula, and stops at a division.
    """
    return values / jnp.where(jnp.isnan(values), 2.0, 1.0)


stored.defjvp(lambda at, along: (stored(*at), along[0]))


@jax.custom_jvp
def already_known(value: Array, again: Array) -> Array:
    """`value`, with the derivatives of `again`, which equals it. Only a derivative then needs `again` compiled."""
    return value


already_known.defjvp(lambda at, along: (already_known(*at), along[1]))
