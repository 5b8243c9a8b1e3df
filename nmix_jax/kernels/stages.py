"""Transitions of N whose rate enters only through a scaling of the rows and of the columns of their matrix.

    log T(a → b; rate) = log T(a → b; reference) + u · a + v · b + c

One constant matrix therefore serves sites with different rates, and derivatives never touch the matrix.
The nodes a and b are evenly spaced, with the same spacing, along their last axis. With W of each, a matrix costs
O(W²) additions and O(W) logarithms. A stage's `tilt` gives u, v and c, at O(1). `on_grid` is the matrix of
probabilities on 0..K − 1 for one rate, which compiles sooner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nmix_jax.kernels import grid_steps
from nmix_jax.kernels.distributions import log_poisson
from nmix_jax.kernels.reuse import stored
from nmix_jax.kernels.special import IMPOSSIBLE, softplus

Rate = Float[Array, "*batch"]
PerNode = Float[Array, "*batch nodes"]
LogMatrix = Float[Array, "*batch nodes nodes"]

LOG_NOTHING = -690.0
"""The log of a Poisson mean of 0."""


def gaps_between(low: PerNode, high: PerNode) -> Float[Array, "*batch gaps"]:
    """The 2W − 1 different values of high_j − low_i, ascending. That of [i, j] is at W − 1 + j − i."""
    return jnp.concatenate([high[..., :1] - low[..., :0:-1], high - low[..., :1]], -1)


def log_poisson_signed(gaps: Float[Array, "*batch gaps"], log_mean: Rate) -> Float[Array, "*batch gaps"]:
    """log Poisson along the last axis, where a count may be negative."""
    return jnp.where(gaps >= 0, log_poisson(jnp.maximum(gaps, 0), log_mean[..., None]), IMPOSSIBLE)


def log_poisson_gaps(low: PerNode, high: PerNode, log_mean: Rate) -> LogMatrix:
    """log Poisson(high_j − low_i) at [i, j]. Only the different gaps are computed."""
    size = low.shape[-1]
    values = stored(log_poisson_signed(gaps_between(low, high), log_mean))
    rows = jnp.broadcast_to(values[..., None, :], (*values.shape[:-1], size, values.shape[-1]))
    return grid_steps.staircase(rows, 1)[..., size - 1 :]


def log_poisson_rows(b: PerNode, log_mean: PerNode) -> LogMatrix:
    """log Poisson(b_j; mean_i) at [i, j], as an outer product about b_0, so that large b lose no digits."""
    first = b[..., :1]
    log_pivot = jnp.log1p(first)
    rows = stored(log_poisson(first, log_mean))
    columns = stored(log_poisson(b, log_pivot) - log_poisson(first, log_pivot))
    return rows[..., None] + columns[..., None, :] + (log_mean - log_pivot)[..., None] * (b - first)[..., None, :]


def log_times(n: Array, log_rate: Array) -> Array:
    """log(n · rate), for n ≥ 0."""
    return jnp.where(n > 0, jnp.log(jnp.maximum(n, 1e-30)) + log_rate, LOG_NOTHING)


class Survive(NamedTuple):
    """b ~ Binomial(a, ω). `rate` is logit ω."""

    rate: Rate

    def log_matrix(self, a: PerNode, b: PerNode) -> LogMatrix:
        # A Poisson number of animals splits into independent Poisson numbers of survivors and deaths.
        log_pivot = jnp.log1p(a[..., 0])
        survivors = stored(log_poisson(b, (log_pivot - softplus(-self.rate))[..., None]))
        deaths = log_poisson_gaps(b, a, log_pivot - softplus(self.rate)).swapaxes(-1, -2)
        return deaths + survivors[..., None, :] - stored(log_poisson(a, log_pivot[..., None]))[..., None]

    def on_grid(self, size: int) -> Float[Array, "nodes nodes"]:
        return grid_steps.thinning_matrix(self.rate, size, size)

    def tilt(self, reference: Array) -> tuple[Rate, Rate, Rate]:
        return softplus(reference) - softplus(self.rate), self.rate - reference, jnp.zeros_like(self.rate)


class Recruit(NamedTuple):
    """b = a + Poisson(γ). `rate` is log γ."""

    rate: Rate

    def log_matrix(self, a: PerNode, b: PerNode) -> LogMatrix:
        return log_poisson_gaps(a, b, self.rate)

    def on_grid(self, size: int) -> Float[Array, "nodes nodes"]:
        return grid_steps.arrival_matrix(self.rate, size)

    def tilt(self, reference: Array) -> tuple[Rate, Rate, Rate]:
        return reference - self.rate, self.rate - reference, jnp.exp(reference) - jnp.exp(self.rate)


class Grow(NamedTuple):
    """b ~ Poisson(r · a). `rate` is log r."""

    rate: Rate

    def log_matrix(self, a: PerNode, b: PerNode) -> LogMatrix:
        return log_poisson_rows(b, log_times(a, self.rate[..., None]))

    def on_grid(self, size: int) -> Float[Array, "nodes nodes"]:
        return grid_steps.gains(log_times(jnp.arange(size, dtype=self.rate.dtype), self.rate), size)

    def tilt(self, reference: Array) -> tuple[Rate, Rate, Rate]:
        return jnp.exp(reference) - jnp.exp(self.rate), self.rate - reference, jnp.zeros_like(self.rate)


Stage = Survive | Recruit | Grow
