"""The posterior, in coordinates z in which it is close to a standard normal."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.errors import InputError
from nmix_jax.inference.bayes.choose_priors import column_scales
from nmix_jax.inference.bayes.prior import Prior
from nmix_jax.inference.distributed.parts import add_over_processes, summed_surface
from nmix_jax.inference.distributed.processes import ProcessGroup, current_group
from nmix_jax.inference.effects.copies import TooManyEffectsError
from nmix_jax.inference.effects.covariance import (
    CovarianceStructure,
    initial_hyperparameters,
    scale_effects,
    structures_of,
)
from nmix_jax.inference.effects.laplace import Marginal
from nmix_jax.inference.objective.joined import JoinedLikelihood
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point, Searchable, Surface
from nmix_jax.inference.optimise.search import minimise
from nmix_jax.models.compiling import quick_jit


class Frame(eqx.Module):
    """An affine map from z to the prior's y and to the non-centred effects u, and on to what they stand for.

    y = centre + root · z₁, and u = effects + follow · z₁ + scales · z₂, all from the normal approximation at the mode.
    """

    prior: Prior
    centre: Any
    root: Any
    effects: Any
    follow: Any
    scales: Any
    structures: tuple[CovarianceStructure, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.centre) + len(self.effects)

    def __call__(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """θ, the spreads' numbers, the effects, and the prior's log-density."""
        head, tail = z[: len(self.centre)], z[len(self.centre) :]
        theta, hyperparameters, log_prior = self.prior(self.centre + self.root @ head)
        standard = self.effects + self.follow @ head + self.scales * tail
        return (
            theta,
            hyperparameters,
            scale_effects(self.structures, hyperparameters, standard, jnp),
            log_prior - 0.5 * (standard**2).sum(),
        )


class Target(eqx.Module):
    """`group` has the other processes, whose likelihoods are added to this one's, if there are any."""

    frame: Frame
    likelihood: JoinedLikelihood
    group: ProcessGroup | None = eqx.field(static=True)

    @property
    def alone(self) -> bool:
        """Whether a chain needs no other process or device, so that several can run at once."""
        return self.group is None and self.likelihood.mesh is None

    def placed(self) -> "Target":
        return Target(
            self.frame if self.likelihood.mesh else jax.device_put(self.frame), self.likelihood.placed(), self.group
        )

    def potential(self, z: Array) -> Array:
        """The negative log-posterior, up to a constant."""
        theta, _, effects, log_prior = self.frame(z)
        if self.group is None:
            return -log_prior - self.likelihood(theta, effects).sum()
        held = jax.lax.stop_gradient(theta)
        own = jax.value_and_grad(lambda theta: self.likelihood(theta, jnp.zeros(0)).sum())(held)
        value, gradient = add_over_processes(self.group, held, *own)
        return -log_prior - value - gradient @ (theta - held)


class _Penalised:
    """A likelihood surface less the log-prior, over y."""

    def __init__(self, surface: Searchable, prior: Prior) -> None:
        self.surface, self.prior = surface, prior

    def position(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(_prior_derivatives(self.prior, y)[0][0])

    def widen(self, point: Point) -> None:
        self.surface.widen(point._replace(theta=self.position(point.theta)))

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        (position, log_prior), (slopes, gradient), (bends, hessian) = jax.device_get(
            _prior_derivatives(self.prior, theta)
        )
        point = self.surface(position, curvature)
        if point.hessian is not None:
            hessian = slopes.T @ point.hessian @ slopes + np.tensordot(point.gradient, bends, 1) - hessian
        value, gradient = point.value - log_prior, point.gradient @ slopes - gradient
        return point._replace(theta=theta, value=value, gradient=gradient, hessian=hessian if curvature else None)


@quick_jit
def _prior_derivatives(prior: Prior, y: Array) -> tuple[Any, Any, Any]:
    def at(y: Array) -> tuple[Array, Array]:
        *position, log_prior = prior(y)
        return jnp.concatenate(position), log_prior

    return at(y), jax.jacfwd(at)(y), jax.jacfwd(jax.jacfwd(at))(y)


def find_frame(problem: Problem, prior: Prior) -> tuple[Frame, Surface | Marginal | None]:
    """The normal approximation at the mode, with any random effects integrated out, and the surface searched."""
    design, coordinates, structures = problem.design, problem.coordinates, structures_of(problem.design)
    theta, hyperparameters = (
        current_group().agree(coordinates.start(problem.model.initial(design)[0])),
        initial_hyperparameters(design),
    )
    vector = np.concatenate(
        [coordinates.coefficients(theta), np.where(prior.is_sd, np.exp(hyperparameters), hyperparameters)]
    )
    nudges = 0.1 / np.pad(column_scales(problem), (0, len(hyperparameters)), constant_values=1)
    start = current_group().agree(prior.start(vector, nudges))
    count = sum(structure.levels * structure.width for structure in structures)
    effects, follow, scales = np.zeros(count), np.zeros((count, len(start))), np.ones(count)
    try:
        surface = Marginal(problem, np.append(theta, hyperparameters)) if structures else summed_surface(problem, theta)
    except TooManyEffectsError:
        return Frame(prior, start, 0.1 * np.eye(len(start)), effects, follow, scales, structures), None
    penalised = _Penalised(surface, prior)
    mode = minimise(penalised, start, costly=surface.costly).point
    if not mode.finite or mode.hessian is None:
        raise InputError("The posterior is zero where the sampler would start. Check that the priors suit the data.")
    curvatures, axes = np.linalg.eigh(mode.hessian)
    root = axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))
    if isinstance(surface, Marginal):
        position = penalised.position(mode.theta)
        effects, covariances = surface.mode(position).standard, surface.conditional_covariances(position, True)
        follow = surface.differences(mode.theta, lambda y: surface.mode(penalised.position(y)).standard) @ root
        own = np.concatenate([np.tile(np.arange(structure.width), structure.levels) for structure in structures])
        scales = np.sqrt(np.nan_to_num(covariances[np.arange(count), own], nan=1))
    return Frame(prior, mode.theta, root, effects, follow, scales, structures), surface
