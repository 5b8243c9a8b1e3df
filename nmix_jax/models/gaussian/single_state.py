"""The closed and open models' part of the Gaussian likelihood: a chain for each site, with one N in its state."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.kernels.kalman import Information, Linear, Normal, StateSpace
from nmix_jax.models.blocks import Block, runs
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.gaussian.likelihood import Centred, GaussianLikelihood
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.open.dynamics import Dynamics
from nmix_jax.models.parameter import Eta

SMALL_COUNT = 10.0
"""The mean count below which the normal distribution is a poor stand-in."""


class _Marginals(NamedTuple):
    """N's moments with no counts seen, and the slope and the added variance of the step out of each season."""

    mean: Float[Array, "seasons sites"]
    variance: Float[Array, "seasons sites"]
    slope: Float[Array, "seasons sites"]
    added: Float[Array, "seasons sites"]


class Gaussian(GaussianLikelihood):
    """Cost: O(1) for each count."""

    seasons: Seasons[Dynamics | None]

    @property
    def normals_shape(self) -> tuple[int, ...]:
        return *self.seasons.reached.shape, 1

    def by_site(self, states: Float[Array, "seasons sites 1"]) -> Float[Array, "sites ..."]:
        return states[0, :, 0] if self.seasons.dynamics is None else states[..., 0].T

    def centred(self, eta: Eta) -> Centred:
        seasons = self.seasons
        marginals = self._marginals(eta)
        p, mean, noise = self._rows(eta, marginals)
        residual = seasons.records.count - mean

        def by_season(rows: Array) -> Array:
            return seasons.by_season(seasons.records.sum(rows))

        information = Information.scalar(by_season(p * residual / noise), by_season(p * p / noise))
        deviance = by_season(residual**2 / noise + jnp.log(2 * jnp.pi * noise))
        initial = Normal.scalar(jnp.zeros_like(marginals.mean[0]), marginals.variance[0])
        transitions = Linear.scalar(marginals.slope, marginals.added)
        system = StateSpace(initial, Information.update, information, Linear.predict, transitions)
        return Centred(system, marginals.mean[..., None], -deviance / 2)

    def count_distribution(
        self, eta: Eta, rows: Int[Array, "sites counts"]
    ) -> tuple[Float[Array, "sites counts"], Float[Array, "sites counts counts"]]:
        """The mean and covariance of the counts in `rows`. Padding, −1, is standard normal."""
        seasons, sites = self.seasons.reached.shape
        marginals = self._marginals(eta)
        p, mean, noise = (
            jnp.where(rows >= 0, x[rows], fill) for x, fill in zip(self._rows(eta, marginals), (0, 0, 1), strict=True)
        )

        def season(earlier: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            variance, slope, is_now = given
            row = earlier + variance[:, None] * is_now  # Cov(N now, N at each season up to now)
            return row * slope[:, None], row

        inputs = marginals.variance, marginals.slope, jnp.eye(seasons)
        lower = jax.lax.scan(season, jnp.zeros((sites, seasons)), inputs)[1]
        when = self.seasons.records.unit[rows] % seasons
        late, early = (f(when[:, :, None], when[:, None]) for f in (jnp.maximum, jnp.minimum))
        shared = lower[late, jnp.arange(sites)[:, None, None], early] * p[:, :, None] * p[:, None]
        return mean, shared + noise[:, :, None] * jnp.eye(rows.shape[1])

    def _marginals(self, eta: Eta) -> _Marginals:
        dynamics = self.seasons.dynamics
        mean, variance = self.seasons.mixture.moments(eta)
        if dynamics is None:
            no_step = jnp.zeros_like(mean[None])
            return _Marginals(mean[None], variance[None], no_step, no_step)

        def season(moments: tuple[Array, Array], rates: Eta) -> tuple[tuple[Array, Array], _Marginals]:
            mean, variance = moments
            following, slope, added = dynamics.moments(rates, mean)
            return (following, slope**2 * variance + added), _Marginals(mean, variance, slope, added)

        return jax.lax.scan(season, (mean, variance), self.seasons.rates(eta))[1]

    def _rows(self, eta: Eta, marginals: _Marginals) -> tuple[Array, Array, Array]:
        """Each row's p, its mean, and its variance beyond that due to N."""
        records = self.seasons.records
        p, linear, quadratic = self.seasons.observation.count_moments(eta, records)
        mean, variance = (records.at_rows(x.T.ravel()) for x in (marginals.mean, marginals.variance))
        noise = linear * mean + quadratic * (variance + mean**2)
        return p, p * mean, jnp.where(records.unit < records.units, noise, 1)


def check_gaussian(model: CountedPopulation) -> None:
    """Refuse the options that the normal likelihood has no meaning for."""
    if model.max_abundance is not None:
        raise InputError("likelihood='gaussian' has no sum over N, so it takes no max_abundance.")
    if not model.observation.independent_counts:
        raise InputError(f"likelihood='gaussian' needs repeated counts, not observation={model.observation.name!r}.")


def gaussian_blocks(
    model: CountedPopulation,
    design: Design,
    dynamics: Dynamics | None,
    sites: np.ndarray,
    capacity: tuple[int, int] | None,
) -> Iterator[Block]:
    """Blocks of `sites`, each padded to the `capacity` in sites and rows. With None there is one, unpadded."""
    for _, members, rows, records in runs(design, model.records(design), sites, capacity):
        reached = np.ones((records.units // len(members), len(members)), bool)
        seasons = Seasons(model.mixture, model.observation, dynamics, records, reached, None)
        yield Block(Gaussian(seasons), members, rows)


def small_count_doubts(counts: np.ndarray) -> list[str]:
    typical = float(counts.mean())
    rare = float((counts < SMALL_COUNT / 2).mean())
    if typical >= SMALL_COUNT and rare < 0.25:
        return []
    return [
        f"The counts are too small for likelihood='gaussian': they average {typical:.3g}, and {rare:.0%} are under "
        f"{SMALL_COUNT / 2:g}. The estimates may be badly biased. Use the exact likelihood."
    ]
