"""What the open likelihoods share: a block's counts by season, and what follows from smoothed distributions."""

import abc
from typing import Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.blocks import Distribution, Likelihood
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.mixtures import Mixture
from nmix_jax.models.observations.base import Observation, Records
from nmix_jax.models.open.dynamics import Dynamics
from nmix_jax.models.parameter import Eta

DynamicsT = TypeVar("DynamicsT", bound=Dynamics | None, covariant=True)


class Seasons(eqx.Module, Generic[DynamicsT]):
    """A block of an open model. Arrays made here have the season first, ready to be scanned.

    Attributes:
        mixture: For the first season.
        observation: For every season.
        dynamics: For the steps between; None for a closed population, which has one season.
        records: The counts. Their units are (site, season), site by site.
        reached: Whether the chain is followed as far as this season.
        bound: The user's `max_abundance`.
    """

    mixture: Mixture
    observation: Observation
    dynamics: DynamicsT
    records: Records
    reached: Bool[Array | np.ndarray, "seasons sites"]
    bound: int | None = eqx.field(static=True)

    def by_season(self, values: Array) -> Array:
        """An array with a row for each unit, as (seasons, sites, ...)."""
        return values.reshape(*self.reached.shape[::-1], *values.shape[1:]).swapaxes(0, 1)

    def rates(self, eta: Eta) -> dict[str, Float[Array, "seasons sites"]]:
        """What the dynamics reads, for the step out of each season."""
        assert self.dynamics is not None
        return {name: jnp.broadcast_to(eta[name].T, self.reached.shape) for name in self.dynamics.reads}

    def log_emission(self, eta: Eta, n: Float[Array, "seasons sites nodes"]) -> Float[Array, "seasons sites nodes"]:
        """log P(the season's counts | N = n), for any n."""
        n = n.swapaxes(0, 1).reshape(-1, n.shape[-1])
        lowest = self.records.lowest()[:, None]
        possible = (n >= lowest) & (n <= (self.bound or jnp.inf))
        log_probability = self.observation.log_probability(eta, self.records, jnp.maximum(n, lowest))
        return self.by_season(jnp.where(possible, log_probability, IMPOSSIBLE))


class Chain(Likelihood):
    """An exact likelihood that follows N through the seasons on a set of nodes."""

    seasons: Seasons[Dynamics]
    reach = 300.0
    bounded = True
    sparing = False

    @abc.abstractmethod
    def smoothed(self, eta: Eta) -> tuple[Array, Array, Array]:
        """The nodes, their probabilities given all the counts, and their spacing, as (sites, seasons, nodes)."""

    @abc.abstractmethod
    def path(self, eta: Eta, uniforms: Float[Array, "more_seasons sites"]) -> Float[Array, "sites seasons"]:
        """A joint draw of N, from uniform numbers: one for each season and one more."""

    def moments(self, eta: Eta) -> tuple[Float[Array, "sites seasons"], Float[Array, "sites seasons"]]:
        n, probability, _ = self.smoothed(eta)
        mean = (n * probability).sum(-1)
        return mean, (probability * (n - mean[..., None]) ** 2).sum(-1)

    def distribution(self, eta: Eta) -> Distribution:
        return Distribution(*map(np.asarray, _smoothed(self, eta)))

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        seasons, sites = self.seasons.reached.shape
        return np.asarray(_path(self, eta, rng.random((seasons + 1, sites))))


_smoothed = quick_jit(lambda chain, eta: chain.smoothed(eta))
_path = quick_jit(lambda chain, eta, uniforms: chain.path(eta, uniforms))
