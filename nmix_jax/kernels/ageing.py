"""One step of a population in S stages, on one site's joint grid with about K nodes on each axis.

Survivors move up a stage, and the last stage, the adults, keeps its own and bears the first. There are never fewer
adults than one visit counted, so their axis starts at a floor that changes with the season.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nmix_jax.kernels.grid_steps import gains, log_factorials
from nmix_jax.kernels.special import softplus
from nmix_jax.kernels.stages import log_times


def birth_matrix(log_rate: Float[Array, ""], adults: Int[Array, " adults"], young: int) -> Float[Array, "adults young"]:
    """Poisson(b; γ a) at [a, b]."""
    return gains(log_times(adults.astype(log_rate.dtype), log_rate), young)


def staying_matrix(
    logit_survival: Float[Array, ""],
    log_immigration: Float[Array, ""] | None,
    before: Int[Array, " before"],
    after: Int[Array, " after"],
    limit: int,
) -> Float[Array, "after before"]:
    """P(b = Binomial(a, ω) + Poisson(ι)) at [b, a]. Each a and b is under `limit`, and b may be negative."""
    table = jnp.asarray(log_factorials(limit), logit_survival.dtype)

    def log_factorial(n: Array) -> Array:
        return table.at[n].get(mode="clip", wrap_negative_indices=False)

    alive = (after if log_immigration is None else jnp.arange(limit))[:, None]
    dead = before - alive
    ways = log_factorial(before) - log_factorial(alive) - log_factorial(dead)
    log_kept = ways - alive * softplus(-logit_survival) - dead * softplus(logit_survival)
    kept = jnp.exp(jnp.where((alive >= 0) & (dead >= 0), log_kept, -jnp.inf))
    if log_immigration is None:
        return kept
    arrived = after[:, None] - jnp.arange(limit)
    log_arrived = arrived * log_immigration - jnp.exp(log_immigration) - log_factorial(arrived)
    return jnp.exp(jnp.where(arrived >= 0, log_arrived, -jnp.inf)) @ kept


@functools.partial(jax.checkpoint, prevent_cse=False)
def _mature(message: Array, staying: Array, weights: Array) -> Array:
    """From [old adults, ..., those who mature] to [old adults, ..., new adults]."""
    adults, juniors = message.shape[0], message.shape[-1]
    not_new = np.arange(adults) - np.arange(juniors)[:, None] + juniors - 1
    return jnp.einsum("a...j,jba->a...b", message, staying[not_new] * weights[:, None, None])


def age(
    message: Float[Array, "*nodes"],
    growing: Sequence[Float[Array, "_before _after"]],
    maturing: Float[Array, " juniors"],
    staying: Float[Array, "reach adults"],
    births: Float[Array, "adults young"],
) -> Float[Array, "*nodes"]:
    """The next season's joint weights. Cost: S · K^(S + 1).

    The births wait until the last product. Until then the old number of adults holds their axis, so that no
    array has more than S axes.

    Args:
        message: This season's weights.
        growing: Thins each stage but the adults to its survivors.
        maturing: A weight for each number of those survivors who become adults.
        staying: Its rows run from `juniors` − 1 below the next season's floor to the end of the adults' axis.
        births: From `birth_matrix`.
    """
    for matrix in growing:
        message = jnp.tensordot(message, matrix, (0, 0))
    return jnp.tensordot(births, _mature(message, staying, maturing), (0, 0))
