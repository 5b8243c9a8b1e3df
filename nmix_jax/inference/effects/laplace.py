"""The negative log-likelihood with the random effects integrated out, as a surface to search.

Its coordinates are θ, then the numbers of `structure`. With effects b = Λu, the Laplace approximation is

    f(θ, Λû) − ½|û|² − ½ log det M,   M = I − Λᵀ ∇²f Λ,

at the û that maximises the first two terms. The gradient is exact, with û's dependence on the parameters
found from its stationarity. The Hessian is the central difference of that gradient.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.effects.conditional import ClusterDerivatives, Conditional
from nmix_jax.inference.effects.copies import assign_copies
from nmix_jax.inference.effects.covariance import scale_effects, split_hyperparameters, structures_of
from nmix_jax.inference.effects.precision import Pattern, Precision
from nmix_jax.inference.objective.allowance import Allowance, Meter
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import LayOut, Point
from nmix_jax.models.blocks import Block
from nmix_jax.models.model import Plan

_STEP = 1e-4
_MOST_STEPS = 100


class Mode(NamedTuple):
    """The standardised effects at their mode, with f there and M. `system` is None if the search failed."""

    standard: np.ndarray
    local: ClusterDerivatives
    system: Precision | None


class Marginal:
    """By the Laplace approximation, or with `points` above 1 by adaptive Gauss-Hermite quadrature."""

    blocks: list[Block]
    costly = True

    def __init__(self, problem: Problem, near: np.ndarray, points: int = 1, lay_out: LayOut | None = None) -> None:
        self._blocks_for = lay_out or functools.partial(problem.model.blocks, problem.design)
        self.problem, self.structures, self.points = problem, structures_of(problem.design), points
        self.meter = Meter(Allowance.of(problem))
        self.slots = assign_copies(problem.design, problem.model.independent_sites)
        if points > 1 and self.slots.effect.shape[1] > 1:
            raise InputError(
                "quadrature needs one scalar random effect whose groups each hold whole sites, such as (1|site) or "
                "(1|region). Leave it out to use the Laplace approximation."
            )
        self.pattern, self.standard = Pattern(self.slots), np.zeros(self.slots.effect.max() + 1)
        self._lay_out(near, ())

    def split(self, position: np.ndarray) -> list[np.ndarray]:
        """The coordinates that the blocks take, and the numbers of the spreads integrated here."""
        return np.split(position, [len(position) - sum(structure.size for structure in self.structures)])

    def _lay_out(self, position: np.ndarray, previous: tuple[tuple[Block, np.ndarray], ...]) -> None:
        theta, hyperparameters = self.split(position)
        values = self.problem.values(theta, scale_effects(self.structures, hyperparameters, self.standard))
        self.blocks = self.meter.laid_out(self._blocks_for, Plan(values, previous=previous))
        self.conditional = Conditional(self.problem, self.slots, self.blocks)

    def widen(self, point: Point) -> None:
        self._lay_out(point.theta, tuple(zip(self.blocks, point.missed, strict=True)))

    def factor(self, hyperparameters: np.ndarray) -> np.ndarray:
        """Λ for one cluster's slots."""
        whole, start = np.zeros((self.slots.effect.shape[1],) * 2, hyperparameters.dtype), 0
        for structure, part, repeats in zip(
            self.structures, split_hyperparameters(self.structures, hyperparameters), self.slots.repeats, strict=True
        ):
            span = slice(start, start := start + repeats * structure.width)
            whole[span, span] = np.kron(np.eye(repeats), structure.factor(part))
        return whole

    def mode(self, position: np.ndarray) -> Mode:
        """Newton's method on the effects, from the last mode found."""
        theta, hyperparameters = self.split(position)
        slots, factor, u = self.slots, self.factor(hyperparameters), self.standard

        def at(u: np.ndarray) -> tuple[ClusterDerivatives, float]:
            local = self.conditional.local(theta, slots.copy(u) @ factor.T)
            return local, local.value.sum() - 0.5 * np.square(u).sum()

        local, height = at(u)
        for _ in range(_MOST_STEPS):
            if not np.isfinite(height + local.hessian.sum()):
                break
            system, exact = self._system(-factor.T @ local.hessian @ factor)
            step = system.solve(slots.collect(local.gradient @ factor) - u)
            if (size := np.abs(step).max()) < 1e-9:
                self.standard = u
                return Mode(u, local, system if exact else None)
            step *= min(1, 2 / size)
            for _ in range(30):
                trial, trial_height = at(u + step)
                if trial_height >= height - 1e-9 * (1 + abs(height)):
                    break
                step /= 2
            u, local, height = u + step, trial, trial_height
        return Mode(u, local, None)

    def _system(self, blocks: np.ndarray) -> tuple[Precision, bool]:
        """M, or where that is not positive definite a stand-in for the search, and whether it is M itself."""
        try:
            return Precision(self.pattern, blocks), True
        except np.linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(blocks)
            return Precision(self.pattern, axes * np.maximum(curvatures, 0)[:, None] @ axes.swapaxes(1, 2)), False

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        value, gradient, missed = self._evaluate(theta)
        effort = self.meter.share(self.blocks, 1 + 2 * len(theta) * curvature)
        point = Point(theta, -value, -gradient, None, missed, effort=effort)
        if not curvature:
            return point
        if not np.isfinite(value):
            return point._replace(hessian=np.full((len(theta),) * 2, np.nan))
        hessian = self.differences(theta, lambda position: self._evaluate(position)[1])
        return point._replace(hessian=-(hessian + hessian.T) / 2)

    def differences(self, position: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The central differences of `function` along each coordinate, which is the last axis."""
        centre, columns = self.standard, []
        for step in _STEP * np.eye(len(position)):
            self.standard = centre
            ahead = function(position + step)
            self.standard = 2 * centre - self.standard
            columns.append((ahead - function(position - step)) / (2 * _STEP))
        self.standard = centre
        return np.stack(columns, -1)

    def _evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray, tuple[np.ndarray, ...]]:
        (u, local, system), slots = self.mode(position), self.slots
        if system is None:
            return -np.inf, np.full(len(position), np.nan), tuple(np.zeros_like(x) for x in local.missed)
        theta, hyperparameters = self.split(position)
        factor, copies, covariance = self.factor(hyperparameters), slots.copy(u), system.covariances()
        effects, (no_value, no_gradient, no_hessian) = copies @ factor.T, map(np.zeros_like, local[:3])
        value = local.value.sum() - 0.5 * np.square(u).sum() - 0.5 * system.log_determinant
        by_theta, by_factor, by_mode, weight = np.zeros(len(theta)), local.gradient.T @ copies, np.zeros(len(u)), 1.0
        if self.points > 1:
            value, by_theta, by_factor, by_mode, by_scale = self._quadrature(theta, factor, u, covariance)
            covariance, weight = covariance * slots.copy(by_scale)[..., None], 0.0

        # −½ log det M, through ∇²f at fixed effects, then through the effects' own movement.
        through = self.conditional.pull(theta, effects, no_value, no_gradient, factor @ covariance @ factor.T / 2)
        shift = slots.copy(system.solve(by_mode + slots.collect(through[1] @ factor)))
        moved = self.conditional.pull(theta, effects, no_value + weight, shift @ factor.T, no_hessian)
        by_factor = by_factor + (through[1] + moved[1] - weight * local.gradient).T @ copies + local.gradient.T @ shift
        by_factor += (local.hessian @ factor @ covariance).sum(0)
        # The complex step differentiates Λ to full precision.
        by_hyperparameters = [
            (self.factor(hyperparameters + 1e-20j * axis).imag * by_factor).sum() * 1e20
            for axis in np.eye(len(hyperparameters))
        ]
        return value, np.concatenate([by_theta + through[0] + moved[0], by_hyperparameters]), local.missed

    def _quadrature(
        self, theta: np.ndarray, factor: np.ndarray, mode: np.ndarray, covariance: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The sum over nodes, and its gradients by θ, by Λ, and by each group's centre and log scale."""
        slots, (z, weights) = self.slots, np.polynomial.hermite_e.hermegauss(self.points)
        scale = np.sqrt(slots.collect(covariance) / slots.collect(np.ones_like(covariance)))
        nodes = mode + scale * z[:, None]
        found = [self.conditional.local(theta, slots.copy(u) * factor) for u in nodes]
        terms = np.array([slots.collect(local.value) for local in found]) - nodes**2 / 2 + np.log(scale)
        terms += (np.log(weights / weights.sum()) + z**2 / 2)[:, None]
        totals = np.logaddexp.reduce(terms)
        shares, slopes = np.exp(terms - totals), np.array([slots.collect(local.gradient) for local in found])
        nothing = [np.zeros_like(x) for x in found[0][1:3]]
        by_theta = sum(
            self.conditional.pull(theta, slots.copy(u) * factor, slots.copy(share)[:, 0], *nothing)[0]
            for u, share in zip(nodes, shares, strict=True)
        )
        by_node = shares * (slopes * factor - nodes)
        by_factor = (shares * slopes * nodes).sum(keepdims=True)
        return totals.sum(), np.asarray(by_theta), by_factor, by_node.sum(0), 1 + (by_node * (nodes - mode)).sum(0)

    def effects_at(self, position: np.ndarray) -> np.ndarray:
        return scale_effects(self.structures, self.split(position)[1], self.mode(position).standard)

    def conditional_covariances(self, position: np.ndarray, standardised: bool = False) -> np.ndarray:
        """For each effect, its covariance with each effect of the same level, given the parameters."""
        system, widest = self.mode(position).system, max(structure.width for structure in self.structures)
        result = np.full((len(self.standard) + 1, widest), np.nan)
        if system is not None:
            factor = self.factor(self.split(position)[1])
            covariance = system.covariances() if standardised else factor @ system.covariances() @ factor.T
            widths = np.repeat(
                [s.width for s in self.structures], np.multiply(self.slots.repeats, [s.width for s in self.structures])
            )
            slot = 0
            while slot < len(widths):
                level = slice(slot, slot := slot + widths[slot])
                result[self.slots.effect[:, level], : widths[slot - 1]] = covariance[:, level, level]
        return result[:-1]
