"""The Kalman filter and smoother for a vector of C states at each site, whose prior mean is zero.

Vectors are rows: x′ = x · slope + noise. Cost: O(C³) for each site and season.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vectors = Float[Array, "seasons sites states"]
Matrices = Float[Array, "seasons sites states states"]


class Filtered(NamedTuple):
    """The mean and covariance before and after each season's counts."""

    prior_mean: Vectors
    prior_covariance: Matrices
    mean: Vectors
    covariance: Matrices


def times(vector: Float[Array, "*batch a"], matrix: Float[Array, "*batch a b"]) -> Float[Array, "*batch b"]:
    """A row vector times a small matrix."""
    return (vector[..., None] * matrix).sum(-2)


def vector_filter(
    slope: Matrices, noise: Matrices, precision: Matrices, pull: Vectors
) -> tuple[Filtered, Float[Array, " sites"]]:
    """The filter, and log E[exp(x · pull − ½ x · precision · xᵀ)], with the exponent summed over the seasons.

    `slope` and `noise` are those of the step into each season, so the first noise is the first covariance.
    """

    def season(earlier: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        slope, noise, precision, pull = given
        prior_mean, prior = times(earlier[0], slope), slope.mT @ earlier[1] @ slope + noise
        spread = jnp.eye(prior.shape[-1], dtype=prior.dtype) + prior @ precision
        covariance, surprise = jnp.linalg.solve(spread, prior), pull - times(prior_mean, precision)
        shift = times(surprise, covariance)
        gain = (prior_mean * (pull + surprise) + surprise * shift).sum(-1) - jnp.linalg.slogdet(spread)[1]
        now = prior_mean + shift, covariance
        return now, (Filtered(prior_mean, prior, *now), gain / 2)

    nothing = jnp.zeros_like(pull[0]), jnp.zeros_like(noise[0])
    filtered, gains = jax.lax.scan(season, nothing, (slope, noise, precision, pull))[1]
    return filtered, gains.sum(0)


def vector_smooth(filtered: Filtered, slope: Matrices, normals: Vectors | None = None) -> tuple[Vectors, Matrices]:
    """The mean and covariance given all the counts. With standard `normals`, the first is a joint draw instead."""
    later_mean, later, slope = (jnp.roll(x, -1, 0) for x in (filtered.prior_mean, filtered.prior_covariance, slope))
    jitter = 1e-12 * jnp.eye(slope.shape[-1], dtype=slope.dtype)
    gain = jnp.linalg.solve(later + jitter, slope.mT @ filtered.covariance).at[-1].set(0)
    residual, base = filtered.covariance - gain.mT @ later @ gain, filtered.mean - times(later_mean, gain)
    if normals is not None:
        variances, axes = jnp.linalg.eigh(residual)
        base += times(normals * jnp.sqrt(jnp.maximum(variances, 0)), axes.mT)

    def season(later: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        base, gain, residual = given
        now = base + times(later[0], gain), residual + gain.mT @ later[1] @ gain
        return now, now

    nothing = jnp.zeros_like(base[0]), jnp.zeros_like(residual[0])
    return jax.lax.scan(season, nothing, (base, gain, residual), reverse=True)[1]
