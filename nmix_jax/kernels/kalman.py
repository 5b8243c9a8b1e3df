"""The Kalman filter and the Rauch-Tung-Striebel smoother. They know nothing of models.

    x_1 ~ Normal(m, P)        x_(t+1) = F_t x_t + Normal(0, Q_t)        and a measurement of each x_t

A state x has C entries, after any axes for a batch of independent chains. How to update it and how to predict the next
are parts of the `StateSpace`. Those here suit a small C, and those in `network_kalman` a large one.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmix_jax.kernels.reuse import KEPT

Scalars = Float[Array, "*batch"]
Vector = Float[Array, "*batch states"]
Matrix = Float[Array, "*batch states states"]
Measurements = TypeVar("Measurements")
Transitions = TypeVar("Transitions")

_MOST_STORED = 2**21  # With more states² × seasons, derivatives store what is marked `kept` and recompute the rest.


class Normal(NamedTuple):
    """The distribution of a state."""

    mean: Vector
    covariance: Matrix

    @classmethod
    def scalar(cls, mean: Scalars, variance: Scalars) -> "Normal":
        return cls(mean[..., None], variance[..., None, None])

    @property
    def variance(self) -> Vector:
        return jnp.maximum(jnp.diagonal(self.covariance, axis1=-2, axis2=-1), 0)


class StateSpace(NamedTuple, Generic[Measurements, Transitions]):
    """A chain of states, and what was measured of them.

    Attributes:
        initial: The first state.
        update: From a season's measurement and its predicted state, the filtered state and the log-density.
        measurements: A tree of arrays with a leading axis of seasons.
        predict: From a season's transition and its filtered state, the next predicted state and F P.
        transitions: Like `measurements`, for the step out of each season. The last has no effect.
    """

    initial: Normal
    update: Callable[[Measurements, Normal], tuple[Normal, Array]]
    measurements: Measurements
    predict: Callable[[Transitions, Normal], tuple[Normal, Array]]
    transitions: Transitions


class Information(NamedTuple):
    """A measurement whose likelihood is exp(hᵀx − ½ xᵀJx). For y = Hx + Normal(0, R), h = HᵀR⁻¹y and J = HᵀR⁻¹H."""

    vector: Vector
    matrix: Matrix

    @classmethod
    def scalar(cls, weighted_sum: Scalars, precision: Scalars) -> "Information":
        return cls(weighted_sum[..., None], precision[..., None, None])

    def update(self, predicted: Normal) -> tuple[Normal, Scalars]:
        """The state with covariance (I + PJ)⁻¹P, and the log of the likelihood's expectation. Cost: O(C³)."""
        mean, covariance = predicted
        score = self.vector - _apply(self.matrix, mean)
        signal_to_noise = _product(covariance, self.matrix)
        if mean.shape[-1] == 1:
            covariance = covariance / (1 + signal_to_noise)
            log_determinant = jnp.log1p(signal_to_noise[..., 0, 0])
        else:
            shrinkage = jnp.eye(mean.shape[-1], dtype=mean.dtype) + signal_to_noise
            covariance = jnp.linalg.solve(shrinkage, covariance)
            log_determinant = jnp.linalg.slogdet(shrinkage)[1]
        correction = _apply(covariance, score)
        quadratic = (mean * (self.vector + score) + score * correction).sum(-1)
        return Normal(mean + correction, covariance), (quadratic - log_determinant) / 2


class Linear(NamedTuple):
    """A transition with matrix F, whose noise has covariance Q."""

    matrix: Matrix
    covariance: Matrix

    @classmethod
    def scalar(cls, slope: Scalars, variance: Scalars) -> "Linear":
        return cls(slope[..., None, None], variance[..., None, None])

    def predict(self, filtered: Normal) -> tuple[Normal, Matrix]:
        """Normal(Fm, FPFᵀ + Q), and FP. Cost: O(C³)."""
        cross_covariance = _product(self.matrix, filtered.covariance)
        covariance = _product(cross_covariance, self.matrix.mT) + self.covariance
        return Normal(_apply(self.matrix, filtered.mean), covariance), cross_covariance


def kalman_filter(system: StateSpace) -> Float[Array, "seasons *batch"]:
    """Each season's log-density given the earlier measurements. Cost: one update and one prediction a season."""

    def season(predicted: Normal, given: tuple) -> tuple[Normal, Array]:
        measurement, transition = given
        filtered, log_density = system.update(measurement, predicted)
        return system.predict(transition, filtered)[0], log_density

    recomputed = jax.checkpoint(season, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
    large = system.initial.mean.shape[-1] ** 2 * _seasons(system) > _MOST_STORED
    return jax.lax.scan(recomputed if large else season, system.initial, (system.measurements, system.transitions))[1]


def kalman_smoother(system: StateSpace) -> Normal:
    """Each state given all the measurements, with a leading axis of seasons. Cost: O(C³) a season and chain."""

    def season(later: Normal, given: tuple[Array, Normal]) -> tuple[Normal, Normal]:
        gain, residual = given
        carried = Linear(gain, residual.covariance).predict(later)[0]
        smoothed = Normal(carried.mean + residual.mean, carried.covariance)
        return smoothed, smoothed

    nothing = jax.tree.map(jnp.zeros_like, system.initial)
    return jax.lax.scan(season, nothing, _reversed_chain(system), reverse=True)[1]


def backward_sample(
    system: StateSpace, normals: Float[Array, "seasons *batch states"]
) -> Float[Array, "seasons *batch states"]:
    """A joint draw of the states given all the measurements, from standard normals. Cost: as for the smoother."""
    gains, residuals = _reversed_chain(system)
    if normals.shape[-1] == 1:
        noise = normals * jnp.sqrt(residuals.variance)
    else:
        variances, axes = jnp.linalg.eigh(residuals.covariance)
        noise = _apply(axes, normals * jnp.sqrt(jnp.maximum(variances, 0)))

    def season(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, residual = given
        state = _apply(gain, later) + residual
        return state, state

    return jax.lax.scan(season, jnp.zeros_like(noise[0]), (gains, residuals.mean + noise), reverse=True)[1]


def _reversed_chain(system: StateSpace) -> tuple[Matrix, Normal]:
    """Each season's gain G and the distribution of its residual r, where x_t = G x_(t+1) + r given the measurements."""

    def season(predicted: Normal, given: tuple) -> tuple[Normal, tuple[Array, Normal]]:
        measurement, transition, last = given
        filtered = system.update(measurement, predicted)[0]
        following, cross_covariance = system.predict(transition, filtered)
        gain = _regression(following.covariance, cross_covariance).mT
        residual = Normal(
            filtered.mean - _apply(gain, following.mean), filtered.covariance - _product(gain, cross_covariance)
        )
        residual = jax.tree.map(lambda x, y: jnp.where(last, x, y), filtered, residual)
        return following, (jnp.where(last, 0, gain), residual)

    last = jnp.arange(_seasons(system)) == _seasons(system) - 1
    return jax.lax.scan(season, system.initial, (system.measurements, system.transitions, last))[1]


def _seasons(system: StateSpace) -> int:
    return len(jax.tree.leaves(system.measurements)[0])


def _regression(covariance: Matrix, cross_covariance: Matrix) -> Matrix:
    """covariance⁻¹ · cross_covariance, which is 0 along any direction with no variance."""
    if covariance.shape[-1] == 1:
        return cross_covariance / jnp.maximum(covariance, 1e-30)
    jitter = 1e-12 * jnp.eye(covariance.shape[-1], dtype=covariance.dtype)
    return jnp.linalg.solve(covariance + jitter, cross_covariance)


def _apply(matrix: Matrix, vector: Vector) -> Vector:
    """A product that XLA fuses with its neighbours, as it would not a batch of small `@`."""
    return (matrix * vector[..., None, :]).sum(-1)


def _product(left: Matrix, right: Matrix) -> Matrix:
    return left * right if left.shape[-1] == 1 else left @ right
