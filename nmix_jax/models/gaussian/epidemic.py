"""The epidemic's likelihood: the normal distribution with the counts' exact means and covariances."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels import joint_kalman
from nmix_jax.kernels.joint_kalman import Series, System
from nmix_jax.models.blocks import Distribution, Likelihood, normal_table
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.observations.base import Records
from nmix_jax.models.parameter import Eta

_LEAST_NOISE = 1e-12  # Keeps a count's variance above 0 when detection is held at 1.


class Cases(Likelihood):
    """Every region at once. The filter follows N less its expectation. Cost: O(regions³) a season.

    Attributes:
        records: The counts. Their units are (site, season), site by site.
        neighbourhood: Shaped (sites, sites): each row averages over one site's neighbourhood.
        population: Shaped (seasons, sites).
        proven: The largest count, shaped (sites, seasons).
        complete: Whether every site has a count in every season.
    """

    records: Records
    neighbourhood: Any
    population: Any
    proven: Any
    complete: bool = eqx.field(static=True)

    @property
    def reach(self) -> float:  # type: ignore[override]
        """The search measures prevalence against the counts, so this is for each person."""
        return 1e5 / float(self.population[0].mean())

    @property
    def work(self) -> float:
        seasons, sites = self.population.shape
        return seasons * sites**3

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        system, _, within = self._system(eta)
        return (joint_kalman.log_density(self.neighbourhood, system, self.complete) + within).sum(0)

    def moments(self, eta: Eta) -> tuple[Float[Array, "sites seasons"], Float[Array, "sites seasons"]]:
        system, expected, _ = self._system(eta)
        shift, covariance = joint_kalman.smooth(self.neighbourhood, system)
        return (expected + shift).T, jnp.maximum(jnp.diagonal(covariance, axis1=1, axis2=2), 0).T

    def total_variance(self, eta: Eta, real: Bool[Array, " sites"]) -> Float[Array, " seasons"]:
        covariance = joint_kalman.smooth(self.neighbourhood, self._system(eta)[0])[1]
        return jnp.where(real[:, None] & real, covariance, 0).sum((1, 2))

    def distribution(self, eta: Eta) -> Distribution:
        table = normal_table(*map(np.asarray, _moments(self, eta)))
        return table._replace(n=np.maximum(table.n, self.proven[..., None]))

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(np.round(_draw(self, eta, rng.normal(size=(2, *self.population.shape)))), self.proven)

    def _system(self, eta: Eta) -> tuple[System, Series, Series]:
        """The state-space model, E[N], and the log-density of a season's counts given their weighted mean."""
        records, (seasons, sites) = self.records, self.population.shape
        stay, gain = jax.nn.sigmoid(eta["survival"].T), jnp.exp(eta["transmission"].T) * self.population

        def season(moments: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[Any, Any]:
            mean, (stay, gain, population) = moments[0], given
            new = gain * (self.neighbourhood @ (mean / population))
            return (stay * mean + new, stay * (1 - stay) * mean + new), moments

        first = jnp.exp(eta["prevalence"]) * self.population[0]
        expected, added = jax.lax.scan(season, (first, first), (stay, gain, self.population))[1]

        p, mean = jax.nn.sigmoid(eta["detection"]), records.at_rows(expected.T.ravel())
        noise = jnp.maximum(p * jax.nn.sigmoid(-eta["detection"]) * mean, _LEAST_NOISE)
        residual = records.count - p * mean
        counted = records.sum(jnp.ones_like(p)) > 0
        precision = jnp.where(counted, records.sum(p * p / noise), 1)
        seen = records.sum(p * residual / noise) / precision
        misfit = records.sum((residual - p * records.at_rows(seen)) ** 2 / noise + jnp.log(2 * jnp.pi * noise))
        within = jnp.where(counted, -0.5 * (misfit + jnp.log(precision / (2 * jnp.pi))), 0)
        counted, seen, precision, within = (x.reshape(sites, seasons).T for x in (counted, seen, precision, within))
        return System(added, stay, gain, 1 / self.population, counted, seen, 1 / precision), expected, within

    def _path(self, eta: Eta, normals: Float[Array, "2 seasons sites"]) -> Float[Array, "sites seasons"]:
        system, expected, _ = self._system(eta)
        return (expected + joint_kalman.draw(self.neighbourhood, system, normals)).T


_moments = quick_jit(Cases.moments)
_draw = quick_jit(Cases._path)
