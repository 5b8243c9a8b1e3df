"""The negative log-likelihood with every random effect integrated out, each by the method that suits it."""

from collections.abc import Callable

import numpy as np

from nmix_jax.inference.effects.laplace import STEP, Marginal
from nmix_jax.inference.effects.laplace_error import laplace_error, laplace_shift
from nmix_jax.inference.effects.precision import Precision
from nmix_jax.inference.effects.quadrature import SiteQuadrature
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point, Surface
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.inference.results.estimate import EffectEstimates, Estimate, Quadrature
from nmix_jax.models.blocks import Block
from nmix_jax.models.truncation import NEGLIGIBLE, TooWideError

_ROUGHNESS = 0.01  # Of a log-likelihood by the coarsest rule at each site.


class Integral:
    """A surface over θ and then every random term's hyperparameters, in the design's order.

    The blocks integrate the effects of sites and visits, whose hyperparameters they take as further coordinates.
    Any other effects are integrated around that by a `Marginal`.
    """

    costly = True

    def __init__(self, problem: Problem, near: np.ndarray, quadrature: Quadrature) -> None:
        self.problem = problem
        self.in_blocks = SiteQuadrature.of(problem, quadrature)
        size = problem.coordinates.size
        remaining = self.in_blocks.remaining
        inside = np.append(np.arange(size), size + self.in_blocks.hyperparameters)
        self._order = np.append(inside, np.setdiff1d(np.arange(len(near)), inside))
        self._back = np.argsort(self._order)
        self.inner: Surface | Marginal
        if remaining.design.effects:
            self.inner = Marginal(remaining, near[self._order], quadrature.points, self.in_blocks.blocks)
        else:
            self.inner = Surface(remaining, near[self._order], lay_out=self.in_blocks.blocks)
            self.inner.costly = True  # Differences of the gradient are quicker than a Hessian through the integral.

    @classmethod
    def at(cls, problem: Problem, estimate: Estimate) -> tuple["Integral", np.ndarray]:
        """The surface of an estimate, ready to find its effects again, and where on it the estimate lies."""
        position = np.append(problem.coordinates.position(estimate.values), estimate.mixed.hyperparameters)
        integral = cls(problem, position, estimate.quadrature)
        if isinstance(integral.inner, Marginal):
            integral.inner.start_from(position[integral._order], estimate.mixed.effects[integral.in_blocks.shared])
        return integral, position

    @property
    def blocks(self) -> list[Block]:
        return self.inner.blocks

    def widen(self, point: Point) -> None:
        self.inner.widen(point._replace(theta=point.theta[self._order]))

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point = self.inner(theta[self._order], curvature)
        back = self._back
        hessian = None if point.hessian is None else point.hessian[np.ix_(back, back)]
        roughness = _ROUGHNESS if self.in_blocks.sites else 0.0
        return point._replace(theta=theta, gradient=point.gradient[back], hessian=hessian, roughness=roughness)

    def laplace_error(self, position: np.ndarray) -> float:
        """The true log-likelihood less this one, as far as that is due to the Laplace approximation."""
        assert isinstance(self.inner, Marginal)
        try:
            accurate(self, self(position, False), NEGLIGIBLE)
        except TooWideError:
            return np.nan
        return laplace_error(self.inner, position[self._order])

    def laplace_shift(self, position: np.ndarray, root: np.ndarray) -> float:
        """How many standard errors that moves an estimate, at most. `root` is that of their covariance."""
        assert isinstance(self.inner, Marginal)
        return laplace_shift(self.inner, position[self._order], root[self._order])

    def precision(self, position: np.ndarray) -> Precision | None:
        """That of the standardised effects which the Laplace approximation integrates, if they have a mode."""
        assert isinstance(self.inner, Marginal)
        return self.inner.mode(position[self._order]).precision

    def _in_blocks(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coordinates = self.problem.coordinates
        shared = self.in_blocks.shared
        modes = np.zeros(len(shared))
        if isinstance(self.inner, Marginal):
            modes[shared] = self.inner.effects_at(position[self._order])
        theta, hyperparameters = np.split(position, [coordinates.size])
        values = self.in_blocks.values(coordinates.coefficients(theta), hyperparameters, modes)
        means, covariances = self.in_blocks.moments(self.blocks, values)
        return modes + means, covariances

    def effects(self, position: np.ndarray) -> np.ndarray:
        """The effects given the counts: modes if shared, and else means."""
        return self._in_blocks(position)[0]

    def with_effects(self, mixed: EffectEstimates, position: np.ndarray) -> EffectEstimates:
        """`mixed` with those effects, and their covariances given the parameters."""
        effects, covariances = self._in_blocks(position)
        basis_root = np.empty((0, 0))
        if isinstance(self.inner, Marginal):
            conditional = self.inner.conditional_covariances(position[self._order])
            covariances[self.in_blocks.shared, : conditional.shape[1]] = conditional
            basis_root = self.inner.basis_root(position[self._order])
        return mixed._replace(effects=effects, conditional=covariances, basis_root=basis_root)

    def differences(self, position: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The central differences of `function` along each coordinate, which is the last axis."""
        if isinstance(self.inner, Marginal):
            return self.inner.differences(position, function)
        steps = STEP * np.eye(len(position))
        return np.transpose([function(position + step) - function(position - step) for step in steps]) / (2 * STEP)
