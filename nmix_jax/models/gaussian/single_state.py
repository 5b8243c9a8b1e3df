"""The multivariate normal likelihood of Brintz, Fuentes and Madsen (2018), by a Kalman filter.

The counts are given the normal distribution with their exact means and covariances.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.kernels.kalman import Filtered, kalman_filter, smooth
from nmix_jax.models.blocks import Block, Distribution, Likelihood, normal_table, runs
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.parameter import Eta

SMALL_COUNT = 10.0
"""The mean count below which the normal distribution is a poor stand-in."""


class Gaussian(Likelihood):
    """Its cost does not depend on the size of the counts."""

    seasons: Seasons
    reach = 1e7

    def _prior(self, eta: Eta) -> Filtered:
        """N's moments with no counts seen."""
        seasons, nothing = self.seasons, jnp.zeros(self.seasons.reached.shape, eta["abundance"].dtype)
        if seasons.dynamics is None:
            mean, variance = (x[None] for x in seasons.mixture.moments(eta))
            return Filtered(mean, variance, mean, variance, nothing)
        return kalman_filter(
            *seasons.mixture.moments(eta),
            lambda mean, given: (given[0], given[0]),
            lambda mean, given: seasons.dynamics.moments(given[1], mean),
            (nothing, seasons.rates(eta)),
        )

    def _rows(self, eta: Eta, prior: Filtered) -> tuple[Array, Array, Array]:
        """Each row's p, its mean, and its variance beyond that due to N."""
        records = self.seasons.records
        p, linear, quadratic = self.seasons.observation.count_moments(eta, records)
        mean, variance = (records.at_rows(x.T.ravel()) for x in (prior.mean, prior.variance))
        noise = linear * mean + quadratic * (variance + mean**2)
        return p, p * mean, jnp.where(records.unit < records.units, noise, 1)

    def _filter(self, eta: Eta) -> tuple[Filtered, Array, Array]:
        """The filter for N less its prior mean, that mean, and the log-likelihood."""
        seasons, prior = self.seasons, self._prior(eta)
        p, mean, noise = self._rows(eta, prior)
        residual = seasons.records.count - mean
        columns = p * p / noise, p * residual / noise, residual**2 / noise + jnp.log(2 * jnp.pi * noise)
        precision, pull, misfit = (seasons.by_season(seasons.records.sum(x)) for x in columns)
        added = jnp.roll(prior.variance, -1, 0) - prior.slope**2 * prior.variance
        filtered = kalman_filter(
            jnp.zeros_like(prior.mean[0]),
            prior.variance[0],
            lambda mean, given: (given[0], given[1] - given[0] * mean),
            lambda mean, given: (given[2] * mean, given[2], given[3]),
            (precision, pull, prior.slope, added),
        )
        shift = filtered.prior_mean
        misfit += shift * (precision * shift - 2 * pull) - filtered.variance * (pull - precision * shift) ** 2
        return filtered, prior.mean, -0.5 * (misfit + jnp.log1p(filtered.prior_variance * precision)).sum(0)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        return self._filter(eta)[2]

    def moments(self, eta: Eta, normals: Array | None = None) -> tuple[Array, Array]:
        filtered, prior_mean, _ = self._filter(eta)
        mean, variance = smooth(filtered, normals)
        own: Any = 0 if self.seasons.dynamics is None else slice(None)
        return (mean + prior_mean)[own].T, variance[own].T

    def distribution(self, eta: Eta) -> Distribution:
        return normal_table(*map(np.asarray, _moments(self, eta)))

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(np.round(_moments(self, eta, rng.normal(size=self.seasons.reached.shape))[0]), 0)

    def count_distribution(self, eta: Eta, rows: Array) -> tuple[Array, Array]:
        """The mean and covariance of the counts in `rows`, shaped (sites, counts). Padding, −1, is standard normal."""
        prior, (seasons, sites) = self._prior(eta), self.seasons.reached.shape
        p, mean, noise = (
            jnp.where(rows >= 0, x[rows], fill) for x, fill in zip(self._rows(eta, prior), (0, 0, 1), strict=True)
        )

        def season(earlier: Array, given: Any) -> tuple[Array, Array]:
            variance, slope, own = given
            row = earlier + variance[:, None] * own  # Cov(N now, N at each season up to now)
            return row * slope[:, None], row

        lower = jax.lax.scan(season, jnp.zeros((sites, seasons)), (prior.variance, prior.slope, jnp.eye(seasons)))[1]
        when = self.seasons.records.unit[rows] % seasons
        late, early = (f(when[:, :, None], when[:, None]) for f in (jnp.maximum, jnp.minimum))
        shared = lower[late, jnp.arange(sites)[:, None, None], early] * p[:, :, None] * p[:, None]
        return mean, shared + noise[:, :, None] * jnp.eye(rows.shape[1])


_moments = quick_jit(Gaussian.moments)


def check_gaussian(model: CountedPopulation) -> None:
    """Refuse the options that the normal likelihood has no meaning for."""
    if model.max_abundance is not None:
        raise InputError("likelihood='gaussian' has no sum over N, so it takes no max_abundance.")
    if not model.observation.independent_counts:
        raise InputError(f"likelihood='gaussian' needs repeated counts, not observation={model.observation.name!r}.")


def gaussian_blocks(
    model: CountedPopulation, design: Design, dynamics: Any, sites: np.ndarray, room: tuple[int, int] | None
) -> Iterator[Block]:
    for _, members, rows, records in runs(design, model.records(design), sites, room):
        reached = np.ones((records.units // len(members), len(members)), bool)
        yield Block(
            Gaussian(Seasons(model.mixture, model.observation, dynamics, records, reached, None)), members, rows
        )


def small_count_doubts(counts: np.ndarray) -> list[str]:
    typical, rare = float(counts.mean()), float((counts < SMALL_COUNT / 2).mean())
    if typical >= SMALL_COUNT and rare < 0.25:
        return []
    return [
        f"The counts are too small for likelihood='gaussian': they average {typical:.3g}, and {rare:.0%} are under "
        f"{SMALL_COUNT / 2:g}. The estimates may be badly biased. Use the exact likelihood."
    ]
