"""Migrants between patches: where they go, and how many arrive.

A link carries migrants from its source patch to its target. Links are sorted by target.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nmix_jax.kernels.grid_steps import log_factorials
from nmix_jax.kernels.segments import add_by

PerSite = Float[Array, " sites"]
PerLink = Float[Array, " links"]
Ends = Int[Array | np.ndarray, " links"]


def normalised(log_weight: PerLink, group: Ends, sites: int) -> PerLink:
    """The weights, scaled to add up to 1 within each group. Cost: O(links)."""
    top = jax.ops.segment_max(jax.lax.stop_gradient(log_weight), group, sites)
    weight = jnp.exp(log_weight - top[group])
    return weight / jax.ops.segment_sum(weight, group, sites)[group]


def count_moments(message: Float[Array, "sites nodes"]) -> tuple[PerSite, PerSite]:
    """The mean and variance of N, from weights on N = 0..K − 1. Cost: O(K) for each site."""
    sums = message @ jnp.arange(message.shape[-1], dtype=message.dtype)[:, None] ** np.arange(3)
    mean = sums[:, 1] / sums[:, 0]
    return mean, jnp.maximum(sums[:, 2] / sums[:, 0] - mean**2, 0)


def arriving(mean: PerSite, variance: PerSite, share: PerLink, source: Ends, target: Ends) -> tuple[PerSite, PerSite]:
    """The mean and variance of Σ_j w_ij E_j at each patch i, for independent emigrants E_j. Cost: O(links)."""
    carried = jnp.stack([mean, variance], -1)[source] * jnp.stack([share, share**2], -1)
    sums = add_by(carried, target, len(mean))
    return sums[:, 0], sums[:, 1]


def mixed_poisson(mean: PerSite, variance: PerSite, size: int) -> Float[Array, "sites nodes"]:
    """P(0), ..., P(K − 1) for a Poisson count whose own mean is gamma distributed, with these two moments.

    This is the negative binomial. With c = variance/mean, P(0) = (1 + c)^(−mean/c) and
    P(j + 1)/P(j) = (mean + jc)/((j + 1)(1 + c)), a form that stays smooth where either moment is 0.
    Cost: K logarithms, K exponentials and a K × K product for each site.
    """
    slight = float(jnp.finfo(mean.dtype).tiny) ** 0.25  # Its inverse can be cubed, as second derivatives need.
    c = (variance / (mean + slight))[:, None]
    j = jnp.arange(size, dtype=mean.dtype)
    log_dispersion = jnp.log1p(c)
    small = c < 1e-4
    per_head = jnp.where(small, 1 - c * (1 / 2 - c * (1 / 3 - c / 4)), log_dispersion / jnp.where(small, 1, c))
    # The first ratio's factor, the mean itself, stays out of the logarithms, so that 0 is exact.
    between = ((j[:, None] > 0) & (j[:, None] < j)).astype(mean.dtype)
    log_rising = jnp.log(mean[:, None] + slight + j * c) @ between
    log_factorial = jnp.asarray(log_factorials(size), mean.dtype)
    log_rest = log_rising - j * log_dispersion - mean[:, None] * per_head - log_factorial
    return jnp.exp(log_rest) * jnp.where(j > 0, mean[:, None], 1)
