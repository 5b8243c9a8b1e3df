"""The negative log-likelihood with the random effects integrated out about their mode, as a surface to search.

Its coordinates are θ, then the random terms' hyperparameters. `laplace_gradient` has the formula and its notation.
The gradient is exact, and the Hessian is the central difference of that gradient.
"""

import functools
from collections.abc import Callable

import numpy as np

from nmix_jax.data.design.covariance import COMPLEX_STEP
from nmix_jax.errors import InputError
from nmix_jax.inference.effects.conditional import ClusterDerivatives, Conditional
from nmix_jax.inference.effects.copies import Loading, assign_copies, cluster_factor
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
_SETTLED = 1e-9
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
        if points > 1 and not self.copies.is_scalar:
            raise InputError(
                "quadrature needs one scalar random effect whose groups each hold whole sites, such as (1|site) or "
                "(1|region). Leave it out to use the Laplace approximation."
            )
        self.pattern = Pattern(self.copies, list(self.covariance.bases.values()))
        self._last_precision: Precision | None = None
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

    def mode(self, position: np.ndarray) -> Mode:
        """Newton's method on the standardised effects, from the last mode found.

        A basis makes M slow to factorise, so the last M serves for as long as its steps shrink quickly.
        """
        theta, hyperparameters = self._split(position)
        loading = Loading.of(self.copies, self.problem.design, self.covariance.factors(hyperparameters))
        factor = loading.factor

        def at(u: np.ndarray) -> tuple[ClusterDerivatives, float]:
            derivatives = self.conditional.derivatives(theta, loading.effects(u))
            return derivatives, derivatives.value.sum() - 0.5 * np.square(u).sum()

        u = self._last_mode
        derivatives, log_density = at(u)
        size = np.inf
        for _ in range(_MOST_STEPS):
            if not np.isfinite(log_density + derivatives.hessian.sum()):
                break
            slope = loading.collect(derivatives.gradient @ factor) - u
            step = 0 * u if self._last_precision is None else self._last_precision.solve(slope)
            if not _SETTLED / 10 < np.abs(step).max() < min(size / 4, _LONGEST_STEP):
                try:
                    precision, exact = self._precision(loading, -factor.T @ derivatives.hessian @ factor)
                except np.linalg.LinAlgError:  # So far from the counts that rounding swamps the prior.
                    break
                self._last_precision = precision if loading.bases else None
                step = precision.solve(slope)
                if np.abs(step).max() < _SETTLED:
                    self._last_mode = u
                    return Mode(theta, loading, u, derivatives, precision if exact else None)
            size = np.abs(step).max()
            step *= min(1, _LONGEST_STEP / size)
            lowest = log_density - 1e-9 * (1 + abs(log_density))
            for _ in range(_MOST_HALVINGS):
                derivatives, log_density = at(u + step)
                if log_density >= lowest:
                    break
                step /= 2
            u = u + step
        return Mode(theta, loading, u, derivatives, None)

    def _precision(self, loading: Loading, information: np.ndarray) -> tuple[Precision, bool]:
        """M, or where that is not positive definite a stand-in for the search, and whether it is M itself."""
        try:
            return Precision(self.pattern, loading, information), True
        except np.linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(information)
            concave = axes * np.maximum(curvatures, 0)[:, None] @ axes.swapaxes(1, 2)
            return Precision(self.pattern, loading, concave), False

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
        value, by_theta, by_factor, by_bases = value_and_gradients(self.conditional, mode, self.points)
        by_covariance = dict(zip(self.covariance.bases, by_bases, strict=True))
        hyperparameters = self._split(position)[1]
        gradient = list(by_theta)
        for name, own in self.covariance.split_hyperparameters(np.arange(len(hyperparameters))).items():
            if name in by_covariance:
                slopes = self.covariance.part(name).slopes(hyperparameters[own])
                gradient += [np.vdot(slope, by_covariance[name]) for slope in slopes]
                continue
            # The complex step differentiates Λ to full precision.
            for stepped in hyperparameters + COMPLEX_STEP * 1j * np.eye(len(hyperparameters))[own]:
                factor = cluster_factor(self.copies, self.covariance.factors(stepped), complex)
                gradient.append(np.vdot(factor.imag, by_factor) / COMPLEX_STEP)
        return value, np.array(gradient), missed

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
        """For each effect, its covariance with each effect of the same level, given the parameters. NaN in a basis."""
        mode = self.mode(position)
        result = np.full((self.covariance.n_effects + 1, self.covariance.widest), np.nan)
        if mode.precision is not None:
            covariances = mode.precision.covariances()
            if not standardised:
                covariances = mode.loading.factor @ covariances @ mode.loading.factor.T
            for _, level in self.copies.levels():
                result[self.copies.effect[:, level], : level.stop - level.start] = covariances[:, level, level]
        return result[:-1]

    def basis_root(self, position: np.ndarray) -> np.ndarray:
        """A square root of the covariance of all the bases' effects together, given the parameters."""
        size = len(self.covariance.in_bases)
        if not size or (precision := self.mode(position).precision) is None:
            return np.full((size, size), np.nan)
        variances, axes = np.linalg.eigh(precision.of_bases()[1])
        return axes * np.sqrt(np.maximum(variances, 0))
