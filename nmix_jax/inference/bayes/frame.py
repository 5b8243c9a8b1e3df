"""Coordinates z in which the posterior is close to a standard normal, from the normal approximation at its mode."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.data.design.covariance import JointCovariance
from nmix_jax.errors import InputError
from nmix_jax.inference.bayes.bases import PartlyCentred, Roots, roots_of
from nmix_jax.inference.bayes.choose_priors import column_scales
from nmix_jax.inference.bayes.prior import Prior
from nmix_jax.inference.distributed.parts import summed_surface
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.effects.copies import TooManyEffectsError
from nmix_jax.inference.effects.laplace import Marginal
from nmix_jax.inference.effects.start import initial_hyperparameters
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point, Searchable, Surface
from nmix_jax.inference.optimise.search import minimise
from nmix_jax.models.compiling import quick_jit


class Frame(eqx.Module):
    """A map from z to the prior's y and to the standardised effects u, and on to what they stand for.

    y = centre + root · z₁. For groups, u = effects + follow · z₁ + scales · z₂, and `bases` gives the others.
    """

    prior: Prior
    centre: np.ndarray
    root: np.ndarray
    effects: np.ndarray
    follow: np.ndarray
    scales: np.ndarray
    bases: PartlyCentred
    roots: dict[str, Roots]
    covariance: JointCovariance = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.centre) + len(self.effects)

    def __call__(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """θ, the hyperparameters, the effects, and the prior's log-density."""
        head = z[: len(self.centre)]
        tail = z[len(self.centre) :]
        theta, hyperparameters, log_prior = self.prior(self.centre + jnp.matmul(self.root, head))
        standard = self.effects + jnp.matmul(self.follow, head) + self.scales * tail
        if len(in_bases := self.covariance.in_bases):
            own, log_jacobian = self.bases(head, tail[in_bases])
            standard = standard.at[in_bases].set(own)
            log_prior += log_jacobian
        by_term = self.covariance.split_hyperparameters(hyperparameters)
        factors = self.covariance.factors(hyperparameters, jnp)
        effects = [
            self.roots[name].times(by_term[name], u[0]) if name in self.roots else (u @ factors[name].T).ravel()
            for name, u in self.covariance.split_effects(standard).items()
        ]
        return (
            theta,
            hyperparameters,
            jnp.concatenate(effects) if effects else standard,
            log_prior - 0.5 * (standard**2).sum(),
        )


class _LogPosterior:
    """The negative log-posterior over y, from a likelihood's surface."""

    def __init__(self, surface: Searchable, prior: Prior) -> None:
        self.surface = surface
        self.prior = prior

    def position(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(_prior_derivatives(self.prior, y)[0][0])

    def widen(self, point: Point) -> None:
        self.surface.widen(point._replace(theta=self.position(point.theta)))

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        derivatives = jax.device_get(_prior_derivatives(self.prior, theta))
        (position, log_prior), (jacobian, gradient), (second_jacobian, hessian) = derivatives
        point = self.surface(position, curvature)
        if point.hessian is not None:
            hessian = jacobian.T @ point.hessian @ jacobian + np.tensordot(point.gradient, second_jacobian, 1) - hessian
        return point._replace(
            theta=theta,
            value=point.value - log_prior,
            gradient=point.gradient @ jacobian - gradient,
            hessian=hessian if curvature else None,
        )


@quick_jit
def _prior_derivatives(prior: Prior, y: Array) -> tuple[tuple[Array, Array], ...]:
    """The position on the likelihood's surface and the log-prior, then their first and second derivatives."""

    def at(y: Array) -> tuple[Array, Array]:
        *position, log_prior = prior(y)
        return jnp.concatenate(position), log_prior

    return at(y), jax.jacfwd(at)(y), jax.jacfwd(jax.jacfwd(at))(y)


def find_frame(problem: Problem, prior: Prior) -> tuple[Frame, Surface | Marginal | None]:
    """The normal approximation at the mode, with any random effects integrated out, and the surface searched."""
    model, design, coordinates, _ = problem
    covariance = design.covariance
    theta = current_group().agree(coordinates.start(model.initial(design)[0]))
    hyperparameters = initial_hyperparameters(design)
    vector = np.append(
        coordinates.coefficients(theta), np.where(prior.is_scale, np.exp(hyperparameters), hyperparameters)
    )
    nudges = 0.1 / np.pad(column_scales(problem), (0, covariance.size), constant_values=1)
    start = current_group().agree(prior.start(vector, nudges))
    effects = np.zeros(covariance.n_effects)
    follow = np.zeros((covariance.n_effects, len(start)))
    scales = np.ones(covariance.n_effects)
    bases = PartlyCentred.plain(len(covariance.in_bases), len(start))
    roots = roots_of(dict(zip(covariance.names, covariance.parts, strict=True)))
    try:
        near = np.append(theta, hyperparameters)
        surface = Marginal(problem, near) if design.effects else summed_surface(problem, theta)
    except TooManyEffectsError:
        return Frame(prior, start, 0.1 * np.eye(len(start)), effects, follow, scales, bases, roots, covariance), None
    posterior = _LogPosterior(surface, prior)
    mode = minimise(posterior, start, costly=surface.costly).point
    if not mode.finite or mode.hessian is None:
        raise InputError("The posterior is zero where the sampler would start. Check that the priors suit the data.")
    curvatures, axes = np.linalg.eigh(mode.hessian)
    root = axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))
    if isinstance(surface, Marginal):
        position = posterior.position(mode.theta)
        effects = surface.mode(position).standard
        conditional = surface.conditional_covariances(position, standardised=True)
        follow = surface.differences(mode.theta, lambda y: surface.mode(posterior.position(y)).standard) @ root
        for places in (places for name, places in covariance.places.items() if name not in covariance.bases):
            variances = conditional[places, np.arange(places.shape[1])]
            scales[places] = np.sqrt(np.nan_to_num(variances, nan=1))
        if covariance.bases:
            bases = PartlyCentred.of(
                lambda y: _standardised_bases(surface, posterior.position(y), roots),
                mode.theta,
                lambda function: surface.differences(mode.theta, function) @ root,
            )
    return Frame(prior, mode.theta, root, effects, follow, scales, bases, roots, covariance), surface


def _standardised_bases(
    surface: Marginal, position: np.ndarray, roots: dict[str, Roots]
) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the bases' effects and the information on them, standardised by the factors that the sampler uses."""
    from scipy.linalg import block_diag

    covariance = surface.covariance
    mode = surface.mode(position)
    hyperparameters = covariance.split_hyperparameters(position[len(position) - covariance.size :])
    factor = block_diag(
        *((roots.get(name) or covariance.part(name)).factor(hyperparameters[name]) for name in covariance.bases)
    )
    information = np.zeros(factor.shape) if mode.precision is None else mode.precision.of_bases()[0]
    slope = surface.copies.collect(mode.derivatives.gradient)[covariance.in_bases]
    return slope @ factor, factor.T @ information @ factor
