"""Where the windows of N go, and how far apart their nodes can be."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels import window_steps
from nmix_jax.kernels.kalman import Information, Linear, Normal, StateSpace, kalman_smoother
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.parameter import Eta


class Placement(NamedTuple):
    """Each window's first node and expected mean: for N, and for its survivors."""

    first: Float[Array, "2 seasons sites"]
    mean: Float[Array, "2 seasons sites"]
    spacing: Float[Array, " sites"]

    def nodes(self, size: int) -> Float[Array, "2 seasons sites nodes"]:
        return self.first[..., None] + self.spacing[:, None] * jnp.arange(size)


def lowest_nodes(seasons: Seasons) -> Float[Array, "2 seasons sites"]:
    """The least N that the counts allow, and the fewest survivors."""
    lowest = seasons.by_season(seasons.records.lowest())
    return jnp.stack([lowest, jnp.zeros_like(lowest)])


def guess(
    seasons: Seasons, eta: Eta, empty: Bool[Array, " sites"]
) -> tuple[Float[Array, "2 seasons sites"], Float[Array, "seasons sites"]]:
    """The means of N and of its survivors, and N's variance, from an extended Kalman smoother."""
    records = seasons.records
    rates = seasons.rates(eta)
    p, linear, quadratic = seasons.observation.count_moments(eta, records)
    weight = p / (linear + quadratic * (records.count + 1) / p + 1e-12 * p)
    sums = Information.scalar(*(seasons.by_season(records.sum(weight * x)) for x in (records.count, p)))

    def update(sums: Information, predicted: Normal) -> tuple[Normal, Array]:
        level = jnp.maximum(predicted.mean, 1e-3)  # A count's variance is proportional to N.
        return Information(sums.vector / level, sums.matrix / level[..., None]).update(predicted)

    def predict(rates: Eta, filtered: Normal) -> tuple[Normal, Array]:
        mean, slope, added = seasons.dynamics.moments(rates, filtered.mean[:, 0])
        linearised, cross_covariance = Linear.scalar(slope, added).predict(filtered)
        return Normal(mean[:, None], linearised.covariance), cross_covariance

    base = jnp.exp(eta["abundance"]), seasons.mixture.base_variance(eta)
    initial = Normal.scalar(*(jnp.where(empty, 0, x) for x in base))
    smoothed = kalman_smoother(StateSpace(initial, update, sums, predict, rates))
    n = jnp.clip(jnp.nan_to_num(smoothed.mean[..., 0]), lowest_nodes(seasons)[0], seasons.bound or 1e15)

    # The survivors get their share, by variance, of the amount by which the next N exceeds its expectation.
    later = jnp.roll(n, -1, 0)
    survival, gains = seasons.dynamics.flows(rates, n)
    variance = n * survival * (1 - survival)
    survivors = n * survival + (later - n * survival - gains) * variance / (variance + gains + 1e-12)
    return jnp.stack([n, jnp.clip(survivors, 0, jnp.minimum(n, later))]), smoothed.variance[..., 0]


def widest_spacing(
    seasons: Seasons, mean: Float[Array, "2 seasons sites"], variance: Float[Array, "seasons sites"]
) -> Float[Array, " sites"]:
    """The widest spacing that suits N, the unseen animals, the survivors, the deaths and the gains."""
    n, survivors = mean
    least = jnp.where(seasons.reached, jnp.minimum(variance, n - lowest_nodes(seasons)[0]), jnp.inf).min(0)
    if seasons.dynamics.has_survivors:
        flows = jnp.minimum(survivors[:-1], jnp.minimum(n[:-1], n[1:]) - survivors[:-1])
        least = jnp.minimum(least, jnp.where(seasons.reached[1:], flows, jnp.inf).min(0, initial=jnp.inf))
    # Halved, as the counts narrow each of these somewhat. A bound is an edge, which needs every node.
    return window_steps.safe_spacing(least / 2 * (seasons.bound is None))
