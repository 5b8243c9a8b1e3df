"""The negative log-likelihood with the random effects integrated out about their mode, as a surface to search.

Its coordinates are θ, then the random terms' hyperparameters. `laplace_gradient` has the formula and its notation.
The gradient is exact, and the Hessian is the central difference of that gradient.
"""

import functools
from collections.abc import Callable

import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.effects.conditional import ClusterDerivatives, Conditional
from nmix_jax.inference.effects.copies import assign_copies
from nmix_jax.inference.effects.laplace_gradient import Mode, value_and_gradients
from nmix_jax.inference.effects.precision import Pattern, Precision
from nmix_jax.inference.objective.allowance import Allowance, Meter
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import BlocksFor, Point
from nmix_jax.models.blocks import Block
from nmix_jax.models.model import Plan

STEP = 1e-4
"""Of a central difference."""

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_LONGEST_STEP = 2  # In standard deviations of an effect.


class Marginal:
    """By the Laplace approximation, or with `points` above 1 by adaptive Gauss-Hermite quadrature."""

    blocks: list[Block]
    costly = True

    def __init__(self, problem: Problem, near: np.ndarray, points: int = 1, lay_out: BlocksFor | None = None) -> None:
        self.problem = problem
        self.points = points
        self.covariance = problem.design.covariance
        self.meter = Meter(Allowance.of(problem))
        self.copies = assign_copies(problem.design, problem.model.independent_sites)
        if points > 1 and self.copies.per_cluster > 1:
            raise InputError(
                "quadrature needs one scalar random effect whose groups each hold whole sites, such as (1|site) or "
                "(1|region). Leave it out to use the Laplace approximation."
            )
        self.pattern = Pattern(self.copies)
        self._last_mode = np.zeros(self.covariance.n_effects)
        self._blocks_for = lay_out or functools.partial(problem.model.blocks, problem.design)
        self._lay_out(near, ())

    def _split(self, position: np.ndarray) -> list[np.ndarray]:
        """The coordinates that the blocks take, and the hyperparameters of the effects integrated here."""
        return np.split(position, [len(position) - self.covariance.size])

    def _lay_out(self, position: np.ndarray, previous: tuple[tuple[Block, np.ndarray], ...]) -> None:
        theta, hyperparameters = self._split(position)
        values = self.problem.values(theta, self.covariance.effects(hyperparameters, self._last_mode))
        self.blocks = self.meter.laid_out(self._blocks_for, Plan(values, previous=previous))
        self.conditional = Conditional(self.problem, self.copies, self.blocks)

    def widen(self, point: Point) -> None:
        self._lay_out(point.theta, tuple(zip(self.blocks, point.missed, strict=True)))

    def _factor(self, hyperparameters: np.ndarray) -> np.ndarray:
        """Λ for one cluster's copies."""
        by_term = self.covariance.factors(hyperparameters)
        factor = np.zeros((self.copies.per_cluster,) * 2, hyperparameters.dtype)
        for name, level in self.copies.levels():
            factor[level, level] = by_term[name]
        return factor

    def mode(self, position: np.ndarray) -> Mode:
        """Newton's method on the standardised effects, from the last mode found."""
        theta, hyperparameters = self._split(position)
        factor = self._factor(hyperparameters)

        def at(u: np.ndarray) -> tuple[ClusterDerivatives, float]:
            derivatives = self.conditional.derivatives(theta, self.copies.copy(u) @ factor.T)
            return derivatives, derivatives.value.sum() - 0.5 * np.square(u).sum()

        u = self._last_mode
        derivatives, log_density = at(u)
        for _ in range(_MOST_STEPS):
            if not np.isfinite(log_density + derivatives.hessian.sum()):
                break
            precision, exact = self._precision(-factor.T @ derivatives.hessian @ factor)
            step = precision.solve(self.copies.collect(derivatives.gradient @ factor) - u)
            if (size := np.abs(step).max()) < 1e-9:
                self._last_mode = u
                return Mode(theta, factor, u, derivatives, precision if exact else None)
            step *= min(1, _LONGEST_STEP / size)
            lowest = log_density - 1e-9 * (1 + abs(log_density))
            for _ in range(_MOST_HALVINGS):
                derivatives, log_density = at(u + step)
                if log_density >= lowest:
                    break
                step /= 2
            u = u + step
        return Mode(theta, factor, u, derivatives, None)

    def _precision(self, information: np.ndarray) -> tuple[Precision, bool]:
        """M, or where that is not positive definite a stand-in for the search, and whether it is M itself."""
        try:
            return Precision(self.pattern, information), True
        except np.linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(information)
            return Precision(self.pattern, axes * np.maximum(curvatures, 0)[:, None] @ axes.swapaxes(1, 2)), False

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        value, gradient, missed = self._evaluate(theta)
        effort = self.meter.share(self.blocks, 1 + 2 * len(theta) if curvature else 1)
        point = Point(theta, -value, -gradient, None, missed, effort=effort)
        if not curvature:
            return point
        if not np.isfinite(value):
            return point._replace(hessian=np.full((len(theta),) * 2, np.nan))
        hessian = self.differences(theta, lambda position: self._evaluate(position)[1])
        return point._replace(hessian=-(hessian + hessian.T) / 2)

    def _evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray, tuple[np.ndarray, ...]]:
        mode = self.mode(position)
        missed = mode.derivatives.missed
        if mode.precision is None:
            return -np.inf, np.full(len(position), np.nan), tuple(map(np.zeros_like, missed))
        value, by_theta, by_factor = value_and_gradients(self.conditional, mode, self.points)
        # The complex step differentiates Λ to full precision.
        stepped = self._split(position)[1] + 1e-20j * np.eye(self.covariance.size)
        by_hyperparameters = [(self._factor(row).imag * by_factor).sum() * 1e20 for row in stepped]
        return value, np.concatenate([by_theta, by_hyperparameters]), missed

    def differences(self, position: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The central differences of `function` along each coordinate, which is the last axis."""
        centre = self._last_mode
        columns = []
        for step in STEP * np.eye(len(position)):
            self._last_mode = centre
            ahead = function(position + step)
            self._last_mode = 2 * centre - self._last_mode  # The mode behind is nearly the reflection of that ahead.
            columns.append((ahead - function(position - step)) / (2 * STEP))
        self._last_mode = centre
        return np.stack(columns, -1)

    def effects_at(self, position: np.ndarray) -> np.ndarray:
        return self.covariance.effects(self._split(position)[1], self.mode(position).standard)

    def conditional_covariances(self, position: np.ndarray, standardised: bool = False) -> np.ndarray:
        """For each effect, its covariance with each effect of the same level, given the parameters."""
        mode = self.mode(position)
        result = np.full((self.covariance.n_effects + 1, self.covariance.widest), np.nan)
        if mode.precision is not None:
            covariances = mode.precision.covariances()
            if not standardised:
                covariances = mode.factor @ covariances @ mode.factor.T
            for _, level in self.copies.levels():
                result[self.copies.effect[:, level], : level.stop - level.start] = covariances[:, level, level]
        return result[:-1]
