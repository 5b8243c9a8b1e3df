"""A season's observation model, seen from the superpopulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.kernels import availability
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.observations.base import Observation, Records, Thinning
from nmix_jax.models.parameter import Eta, Values, expit

_NODES = 32
_TAIL = 1e-12
_log_probability = quick_jit(lambda observation, eta, records, n: observation.log_probability(eta, records, n))


def by_site(records: Records, seasons: int) -> Records:
    """Records of each site and season, as records of each site."""
    site, season = np.divmod(records.unit, seasons)
    columns = {**records.columns, "season": season.astype(np.int32)}
    return Records(records.count, records.total, site, columns, records.units // seasons)


def by_season(records: Records, seasons: int) -> Records:
    """The inverse of `by_site`. Padding stays out of range."""
    unit = records.unit * seasons + records.columns["season"]
    return Records(records.count, records.total, unit, records.columns, records.units * seasons)


def draw_available(
    within: Observation, eta: Values, records: Records, members: np.ndarray, share: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """How many of each unit's `members` were available, given its counts and the chance `share`.

    The draw is the number whose log-probability plus Gumbel noise is largest, which can be sought a few at a time.
    """
    from scipy.stats import binom

    first = binom.ppf(_TAIL, members, share)
    np.maximum.at(first, records.unit, records.total)
    drawn = first
    best = np.full(len(first), -np.inf)
    for start in range(0, int((binom.isf(_TAIL, members, share) - first).max()) + 1, _NODES):
        n = first[:, None] + start + np.arange(_NODES)
        with jax.enable_x64(True):
            score = np.asarray(_log_probability(within, eta, records, n)) + rng.gumbel(size=n.shape)
        score += binom.logpmf(n, members[:, None], share[:, None])
        drawn = np.where(score.max(1) > best, n[:, 0] + score.argmax(1), drawn)
        best = np.maximum(best, score.max(1))
    return drawn.astype(np.int64)


def draw_present(members: np.ndarray, seasons: int, values: Values, rng: np.random.Generator) -> np.ndarray:
    """How many of each site's members are present in each season."""
    return rng.binomial(members.repeat(seasons), expit(np.nan_to_num(values["availability"])))


class Available(Observation):
    """Takes records of sites. Each season, `within` surveys Binomial(N, `availability`) of the site's N animals.

    Each subclass has its own way to `log_probability`. They exist only inside a block's likelihood.
    """

    name = "available"
    title = "temporarily absent"
    independent_counts = False
    within: Observation
    seasons: int = eqx.field(static=True)

    def add_seasons(self, values: Array) -> Array:
        """From a row for each site and season to a row for each site."""
        return values.reshape(-1, self.seasons, *values.shape[1:]).sum(1)

    def thinned(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        """For a `within` that thins, each season's log weight, and log r and log z of `kernels.availability`."""
        assert isinstance(self.within, Thinning)
        log_weight, log_miss = self.within.thinning(eta, by_season(records, self.seasons))
        return log_weight, *availability.thin(eta["availability"].ravel(), log_miss)

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        available = draw_present(n, self.seasons, values, rng)
        own = {parameter.name: values[parameter.name] for parameter in self.within.parameters}
        return self.within.sample(own, by_season(records, self.seasons), available, rng)

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        rows = by_season(records, self.seasons)
        p, linear, quadratic = self.within.count_moments(eta, rows)
        share = rows.at_rows(jax.nn.sigmoid(eta["availability"].ravel()))
        return p * share, share * (linear + (quadratic + p**2) * (1 - share)), quadratic * share**2


class AvailableOnce(Available, Thinning):
    """With one sample a season, to be available and then found is itself a thinning, and needs no sum at all."""

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        log_weight, log_escape, log_z = self.thinned(eta, records)
        found = by_season(records, self.seasons).sum(records.total)
        return self.add_seasons(log_weight + found * log_z), self.add_seasons(log_escape)


class AvailableExpanded(Available):
    """With several samples that each thin N, a season is a polynomial in the superpopulation."""

    polynomials: availability.Polynomials

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        log_weight, log_escape, log_z = self.thinned(eta, records)
        ways = availability.log_polynomial(self.polynomials, log_z, n.repeat(self.seasons, 0))
        polynomial = self.add_seasons(ways) + self.add_seasons(log_weight)[:, None]
        return polynomial + n * self.add_seasons(log_escape)[:, None]


class AvailableTabulated(Available):
    """For any observation model, at whole n under `size`: a sum over the number available."""

    size: int = eqx.field(static=True)

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        rows = by_season(records, self.seasons)
        lowest = rows.lowest()[:, None]
        grid = jnp.arange(self.size, dtype=n.dtype)
        given = jnp.where(grid >= lowest, self.within.log_probability(eta, rows, jnp.maximum(grid, lowest)), IMPOSSIBLE)
        table = self.add_seasons(availability.log_over_available(given, eta["availability"].ravel()))
        return jnp.take_along_axis(table, jnp.minimum(n, self.size - 1).astype(int), 1)
