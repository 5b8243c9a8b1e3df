"""The normal likelihood of any model in which the means and covariances of N and of the counts are linear in N.

The counts are given the normal distribution with their exact means and covariances (Brintz, Fuentes and Madsen 2018).
That is the likelihood of a linear state-space model, so its cost does not depend on the size of the counts.
"""

import abc
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.kernels.kalman import StateSpace, backward_sample, kalman_filter, kalman_smoother
from nmix_jax.models.blocks import Distribution, Likelihood, normal_table
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.parameter import Eta


class Centred(NamedTuple):
    """A model as a chain whose state is N − E[N].

    Attributes:
        system: That chain.
        expected: E[N], shaped as the chain's states are.
        log_constant: The part of the counts' log-density that the chain's measurements leave out.
    """

    system: StateSpace
    expected: Float[Array, "seasons *batch states"]
    log_constant: Float[Array, "seasons sites"]


class GaussianLikelihood(Likelihood):
    """A model provides `centred` and `normals_shape`, and `by_site` unless N has axes of sites, seasons and states."""

    reach = 1e7

    @abc.abstractmethod
    def centred(self, eta: Eta) -> Centred:
        """The state-space model at these parameters."""

    @property
    @abc.abstractmethod
    def normals_shape(self) -> tuple[int, ...]:
        """That of the standard normals that `sample_states` takes."""

    def by_site(self, states: Float[Array, "seasons ..."]) -> Float[Array, "sites ..."]:
        """An array shaped as the chain's states, rearranged as the model's N."""
        return states.swapaxes(0, 1)

    def sample_states(self, system: StateSpace, normals: Array) -> Array:
        """A joint draw of the chain's states given the counts."""
        return backward_sample(system, normals)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        system, _, log_constant = self.centred(eta)
        return (kalman_filter(system) + log_constant).sum(0)

    def moments(self, eta: Eta) -> tuple[Float[Array, "sites ..."], Float[Array, "sites ..."]]:
        system, expected, _ = self.centred(eta)
        smoothed = kalman_smoother(system)
        return self.by_site(expected + smoothed.mean), self.by_site(smoothed.variance)

    def path(self, eta: Eta, normals: Array) -> Float[Array, "sites ..."]:
        """A joint draw of N given the counts, before rounding."""
        system, expected, _ = self.centred(eta)
        return self.by_site(expected + self.sample_states(system, normals))

    def distribution(self, eta: Eta) -> Distribution:
        return normal_table(*map(np.asarray, _moments(self, eta)))

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(np.round(_path(self, eta, rng.normal(size=self.normals_shape))), 0)


_moments = quick_jit(GaussianLikelihood.moments)
_path = quick_jit(GaussianLikelihood.path)
