"""The epidemic's part of the Gaussian likelihood: one chain, whose state holds every region's cases."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels.kalman import StateSpace, kalman_smoother
from nmix_jax.kernels.network_kalman import Contagion, Direct, network_system, simulation_smoother
from nmix_jax.models.blocks import Distribution
from nmix_jax.models.gaussian.likelihood import Centred, GaussianLikelihood
from nmix_jax.models.observations.base import Records
from nmix_jax.models.parameter import Eta

_LEAST_NOISE = 1e-12  # Keeps a count's variance above 0 when detection is held at 1.


class Cases(GaussianLikelihood):
    """Every region at once. Cost: O(regions³) a season.

    Attributes:
        records: The counts. Their units are (site, season), site by site.
        neighbourhood: Each row averages over one site's neighbourhood.
        population: The people who could be cases.
        proven: The largest count.
        complete: Whether every site has a count in every season.
    """

    records: Records
    neighbourhood: Float[Array | np.ndarray, "sites sites"]
    population: Float[Array | np.ndarray, "seasons sites"]
    proven: Float[Array | np.ndarray, "sites seasons"]
    complete: bool = eqx.field(static=True)

    @property
    def reach(self) -> float:  # type: ignore[override]
        """The search measures prevalence against the counts, so this is for each person."""
        return 1e5 / float(self.population[0].mean())

    @property
    def work(self) -> float:
        seasons, sites = self.population.shape
        return seasons * sites**3

    @property
    def normals_shape(self) -> tuple[int, ...]:
        return 2, *self.population.shape

    def centred(self, eta: Eta) -> Centred:
        links = jnp.asarray(self.neighbourhood)
        population = jnp.asarray(self.population)
        survival = jax.nn.sigmoid(eta["survival"].T)
        transmission = jnp.exp(eta["transmission"].T) * population

        def season(mean: Array, given: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            survival, transmission, population = given
            new = transmission * (links @ (mean / population))
            return survival * mean + new, (mean, survival * (1 - survival) * mean + new)

        first = jnp.exp(eta["prevalence"]) * population[0]
        expected, variance = jax.lax.scan(season, first, (survival, transmission, population))[1]
        transitions = Contagion(survival, transmission, 1 / population, variance)
        measurements, log_constant = self._pooled_counts(eta, expected)
        return Centred(network_system(first, measurements, transitions, links, self.complete), expected, log_constant)

    def sample_states(self, system: StateSpace, normals: Array) -> Array:
        return simulation_smoother(system, jnp.asarray(self.neighbourhood), normals)

    def total_variance(self, eta: Eta, real: Bool[Array, " sites"]) -> Float[Array, " seasons"]:
        covariance = kalman_smoother(self.centred(eta).system).covariance
        return jnp.where(real[:, None] & real, covariance, 0).sum((1, 2))

    def distribution(self, eta: Eta) -> Distribution:
        table = super().distribution(eta)
        return table._replace(n=np.maximum(table.n, self.proven[..., None]))

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(super().draw(eta, rng), self.proven)

    def _pooled_counts(
        self, eta: Eta, expected: Float[Array, "seasons sites"]
    ) -> tuple[Direct, Float[Array, "seasons sites"]]:
        """A season's counts as one weighted estimate of N − E[N], and their log-density given that estimate."""
        records = self.records
        p = jax.nn.sigmoid(eta["detection"])
        mean = records.at_rows(expected.T.ravel())
        noise = jnp.maximum(p * jax.nn.sigmoid(-eta["detection"]) * mean, _LEAST_NOISE)
        residual = records.count - p * mean
        counted = records.sum(jnp.ones_like(p)) > 0
        precision = jnp.where(counted, records.sum(p * p / noise), 1)
        estimate = records.sum(p * residual / noise) / precision
        deviance = records.sum((residual - p * records.at_rows(estimate)) ** 2 / noise + jnp.log(2 * jnp.pi * noise))
        log_density = jnp.where(counted, -0.5 * (deviance + jnp.log(precision / (2 * jnp.pi))), 0)
        by_unit = Direct(estimate, 1 / precision, counted), log_density
        return jax.tree.map(lambda x: x.reshape(self.proven.shape).T, by_unit)
