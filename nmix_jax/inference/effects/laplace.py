"""The negative log-likelihood with the random effects integrated out about their mode, as a surface to search.

Its coordinates are θ, then the random terms' hyperparameters. `laplace_gradient` has the formula and its notation.
The gradient is exact, and the Hessian is the central difference of that gradient.
"""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from nmix_jax.data.design.covariance import COMPLEX_STEP
from nmix_jax.errors import InputError
from nmix_jax.inference.effects.conditional import Conditional
from nmix_jax.inference.effects.copies import Loading, assign_copies, cluster_factor
from nmix_jax.inference.effects.laplace_gradient import Mode, value_and_gradients
from nmix_jax.inference.effects.mode import ModeFinder
from nmix_jax.inference.effects.precision import Pattern
from nmix_jax.inference.objective.allowance import Allowance, Meter
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import BlocksFor, Point
from nmix_jax.models.blocks import Block
from nmix_jax.models.model import Plan

STEP = 1e-4
"""Of a central difference."""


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
        self._modes = ModeFinder(self.copies, self.pattern)
        self._blocks_for = lay_out or functools.partial(problem.model.blocks, problem.design)
        self._lay_out(near, ())

    def _split(self, position: np.ndarray) -> list[np.ndarray]:
        """The coordinates that the blocks take, and the hyperparameters of the effects integrated here."""
        return np.split(position, [len(position) - self.covariance.size])

    def _lay_out(self, position: np.ndarray, previous: tuple[tuple[Block, np.ndarray], ...]) -> None:
        theta, hyperparameters = self._split(position)
        values = self.problem.values(theta, self.covariance.effects(hyperparameters, self._modes.last))
        self.blocks = self.meter.laid_out(self._blocks_for, Plan(values, previous=previous))
        self._recent: dict[bytes, np.ndarray] = {}
        self.conditional = Conditional(
            self.problem, self.copies, self.blocks, len(theta) - self.problem.coordinates.size
        )

    def widen(self, point: Point) -> None:
        self._lay_out(point.theta, tuple(zip(self.blocks, point.missed, strict=True)))

    def mode(self, position: np.ndarray) -> Mode:
        theta, hyperparameters = self._split(position)
        loading = Loading.of(self.copies, self.problem.design, self.covariance.factors(hyperparameters))
        mode = self._modes(self.conditional, theta, loading)
        # A Hessian's modes are kept, as they also show how the effects follow the parameters.
        self._recent = dict([*self._recent.items(), (position.tobytes(), mode.standard)][-2 * len(position) - 4 :])
        return mode

    def start_from(self, position: np.ndarray, effects: np.ndarray) -> None:
        """Look for the next mode near these effects."""
        factors = self.covariance.factors(self._split(position)[1])
        with contextlib.suppress(np.linalg.LinAlgError):
            by_term = self.covariance.split_effects(effects).items()
            standard = np.concatenate([np.linalg.solve(factors[name], own.T).T.ravel() for name, own in by_term])
            self._modes.last = standard if np.isfinite(standard).all() else self._modes.last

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
        centre = self._modes.last
        columns = []
        for step in STEP * np.eye(len(position)):
            self._modes.last = centre
            ahead = function(position + step)
            self._modes.last = 2 * centre - self._modes.last  # The mode behind is nearly the reflection of that ahead.
            columns.append((ahead - function(position - step)) / (2 * STEP))
        self._modes.last = centre
        return np.stack(columns, -1)

    def effects_at(self, position: np.ndarray) -> np.ndarray:
        standard = self._recent.get(position.tobytes())
        standard = self.mode(position).standard if standard is None else standard
        return self.covariance.effects(self._split(position)[1], standard)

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
