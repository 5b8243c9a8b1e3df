"""The Kalman filter's parts for one large state, which has an entry for each site of a network.

Each costs O(sites³) a season. The covariance of all the seasons' measurements together is never formed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels.kalman import Normal, StateSpace, kalman_smoother
from nmix_jax.kernels.reuse import kept

PerSite = Float[Array, "*seasons sites"]
Square = Float[Array, "sites sites"]


class Direct(NamedTuple):
    """A measurement y = x + Normal(0, diag `variance`), at the sites that were `counted`."""

    value: PerSite
    variance: PerSite
    counted: Bool[Array, "*seasons sites"]

    def update(self, predicted: Normal, complete: bool) -> tuple[Normal, Float[Array, " sites"]]:
        """The filtered state, and terms that add up to the log-density. `complete` promises a count at every site.

        Each counted site gets its own variance's term, its row of the quadratic form, and an equal part of what the
        correlations add to the log-determinant.
        """
        mean, covariance = predicted
        both = self.counted[:, None] & self.counted
        innovation = self.value - mean
        innovation_covariance = jnp.where(both, covariance, 0) + jnp.diag(jnp.where(self.counted, self.variance, 1))
        inverse, log_determinant = _invert(innovation_covariance)
        precision = jnp.where(both, inverse, 0)
        score = precision @ innovation

        log_variance = jnp.log(jnp.diag(innovation_covariance))
        shared = (log_determinant - log_variance.sum()) / jnp.maximum(self.counted.sum(), 1)
        log_density = -0.5 * (innovation * score + log_variance + shared + jnp.log(2 * jnp.pi))
        if complete:  # R − RS⁻¹R equals P − PS⁻¹P, and needs no product of matrices.
            filtered = jnp.diag(self.variance) - self.variance[:, None] * precision * self.variance
        else:
            filtered = covariance - covariance @ precision @ covariance
        return Normal(mean + covariance @ score, filtered), jnp.where(self.counted, log_density, 0)


class Contagion(NamedTuple):
    """A transition with F = diag(`stay`) + diag(`target`) · links · diag(`source`), and Q = diag(`variance`).

    F is never formed, so that no derivative is taken of a matrix of links.
    """

    stay: PerSite
    target: PerSite
    source: PerSite
    variance: PerSite

    def apply(self, columns: Float[Array, "sites columns"], links: Square) -> Float[Array, "sites columns"]:
        """F · columns."""
        return self.stay[:, None] * columns + self.target[:, None] * (links @ (self.source[:, None] * columns))

    def predict(self, filtered: Normal, links: Square) -> tuple[Normal, Square]:
        """Normal(Fm, FPFᵀ + Q), and FP."""
        mean = self.apply(filtered.mean[:, None], links)[:, 0]
        cross_covariance = self.apply(filtered.covariance, links)
        return Normal(mean, self.apply(cross_covariance.T, links) + jnp.diag(self.variance)), cross_covariance


def network_system(
    variance: Float[Array, " sites"], measurements: Direct, transitions: Contagion, links: Square, complete: bool
) -> StateSpace:
    """The chain whose first state has mean 0 and independent entries with this `variance`."""
    return StateSpace(
        Normal(jnp.zeros_like(variance), jnp.diag(variance)),
        functools.partial(Direct.update, complete=complete),
        measurements,
        functools.partial(Contagion.predict, links=links),
        transitions,
    )


def simulation_smoother(
    system: StateSpace, links: Square, normals: Float[Array, "2 seasons sites"]
) -> Float[Array, "seasons sites"]:
    """A joint draw of a `network_system`'s states given its measurements, which takes no root of a covariance.

    It is a draw from the chain, plus the smoothed mean of what that draw's own measurements miss the real ones by.
    """

    def season(state: Array, given: tuple[Contagion, Array]) -> tuple[Array, Array]:
        transition, normal = given
        return transition.apply(state[:, None], links)[:, 0] + jnp.sqrt(transition.variance) * normal, state

    first = jnp.sqrt(system.initial.variance) * normals[0, 0]
    simulated = jax.lax.scan(season, first, (system.transitions, jnp.roll(normals[0], -1, 0)))[1]
    real = system.measurements
    missed = real._replace(value=real.value - simulated - jnp.sqrt(real.variance) * normals[1])
    return simulated + kalman_smoother(system._replace(measurements=missed)).mean


@jax.custom_jvp
def _invert(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverse and log-determinant. Their derivatives take two products; those of the factorisation, many."""
    lower = jnp.linalg.cholesky(matrix)
    inverse = cho_solve((lower, True), jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.log(jnp.diag(lower)).sum()


@_invert.defjvp
def _invert_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple[Square, Array], tuple[Square, Array]]:
    inverse, log_determinant = kept(_invert(*primals))
    return (inverse, log_determinant), (-inverse @ tangents[0] @ inverse, (inverse * tangents[0]).sum())
