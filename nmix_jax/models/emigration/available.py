"""A season's observation model, seen from the superpopulation."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.kernels import availability
from nmix_jax.models.observations.base import Observation, Records, Thinning
from nmix_jax.models.parameter import Eta, Values, expit


def by_site(records: Records, seasons: int) -> Records:
    """Records of each site and season, as records of each site."""
    site, season = np.divmod(records.unit, seasons)
    columns = {**records.columns, "season": season.astype(np.int32)}
    return Records(records.count, records.total, site, columns, records.units // seasons)


class Available(Observation):
    """Takes records of sites. Each season, `within` surveys Binomial(N, `availability`) of the site's N animals.

    Its `log_probability` is left to the likelihoods in this package, which each have their own way to it.
    """

    name = "available"
    title = "temporarily absent"
    independent_counts = False
    within: Any
    seasons: int = eqx.field(static=True)

    def by_season(self, records: Records) -> Records:
        """The inverse of `by_site`. Padding stays out of range."""
        unit = records.unit * self.seasons + records.columns["season"]
        return Records(records.count, records.total, unit, records.columns, records.units * self.seasons)

    def add_seasons(self, values: Array) -> Array:
        """From a row for each site and season to a row for each site."""
        return values.reshape(-1, self.seasons, *values.shape[1:]).sum(1)

    def thinned(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        """For a `within` that thins, each season's log weight, and log r and log z of `kernels.availability`."""
        log_weight, log_miss = self.within.thinning(eta, self.by_season(records))
        return log_weight, *availability.thin(eta["availability"].ravel(), log_miss)

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        raise NotImplementedError

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        available = rng.binomial(n.repeat(self.seasons), expit(np.nan_to_num(values["availability"])))
        own = {parameter.name: values[parameter.name] for parameter in self.within.parameters}
        return self.within.sample(own, self.by_season(records), available, rng)

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        rows = self.by_season(records)
        p, linear, quadratic = self.within.count_moments(eta, rows)
        share = rows.spread(jax.nn.sigmoid(eta["availability"].ravel()))
        return p * share, share * (linear + (quadratic + p**2) * (1 - share)), quadratic * share**2


class AvailableOnce(Available, Thinning):
    """With one sample a season, to be available and then found is itself a thinning, and needs no sum at all."""

    log_probability = Thinning.log_probability

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        log_weight, log_escape, log_z = self.thinned(eta, records)
        found = self.by_season(records).sum(records.total)
        return self.add_seasons(log_weight + found * log_z), self.add_seasons(log_escape)
