"""Where the windows of N go, and how far apart their nodes can be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nmix_jax.kernels import window_steps
from nmix_jax.kernels.kalman import kalman_filter, smooth
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.parameter import Eta


class Placement(NamedTuple):
    """Each window's first node and expected mean, shaped (2, seasons, sites): for N, and for its survivors."""

    first: Array
    mean: Array
    spacing: Float[Array, " sites"]

    def nodes(self, size: int) -> Array:
        return self.first[..., None] + self.spacing[:, None] * jnp.arange(size)


def lowest_nodes(seasons: Seasons) -> Float[Array, "2 seasons sites"]:
    """The least N that the counts allow, and the fewest survivors."""
    lowest = seasons.by_season(seasons.records.lowest())
    return jnp.stack([lowest, jnp.zeros_like(lowest)])


def guess(seasons: Seasons, eta: Eta, empty: Array) -> tuple[Array, Array]:
    """The means of N and of its survivors, and N's variance, from an extended Kalman smoother."""
    records, rates = seasons.records, seasons.rates(eta)
    p, linear, quadratic = seasons.observation.count_moments(eta, records)
    weight = p / (linear + quadratic * (records.count + 1) / p + 1e-12 * p)
    sums = [seasons.by_season(records.sum(weight * x)) for x in (p, records.count)]

    def observe(mean: Array, given: Any) -> tuple[Array, Array]:
        level = jnp.maximum(mean, 1e-3)
        return given[0] / level, (given[1] - given[0] * mean) / level

    def advance(mean: Array, given: Any) -> tuple[Array, Array, Array]:
        return seasons.dynamics.moments(given[2], mean)

    mean, variance = (jnp.where(empty, 0, x) for x in (jnp.exp(eta["abundance"]), seasons.mixture.base_variance(eta)))
    mean, variance = smooth(kalman_filter(mean, variance, observe, advance, (*sums, rates)))
    n = jnp.clip(jnp.nan_to_num(mean), lowest_nodes(seasons)[0], seasons.bound or 1e15)
    later, (survival, gains) = jnp.roll(n, -1, 0), seasons.dynamics.flows(rates, n)
    spread = n * survival * (1 - survival)
    survivors = n * survival + (later - n * survival - gains) * spread / (spread + gains + 1e-12)
    return jnp.stack([n, jnp.clip(survivors, 0, jnp.minimum(n, later))]), variance


def widest_spacing(seasons: Seasons, mean: Array, variance: Array) -> Float[Array, " sites"]:
    """The widest spacing that suits N, the unseen animals, the survivors, the deaths and the gains."""
    n, survivors = mean
    least = jnp.where(seasons.reached, jnp.minimum(variance, n - lowest_nodes(seasons)[0]), jnp.inf).min(0)
    if seasons.dynamics.has_survivors:
        flows = jnp.minimum(survivors[:-1], jnp.minimum(n[:-1], n[1:]) - survivors[:-1])
        least = jnp.minimum(least, jnp.where(seasons.reached[1:], flows, jnp.inf).min(0, initial=jnp.inf))
    # Halved, as the counts narrow each of these somewhat. A bound is an edge, which needs every node.
    return window_steps.safe_spacing(least / 2 * (seasons.bound is None))
