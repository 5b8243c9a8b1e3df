"""The search for the lowest point of a surface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax

from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.inference.optimise.secant import Secant
from nmix_jax.inference.optimise.steps import Quadratic, limited_memory, newton, stride
from nmix_jax.models.blocks import NEGLIGIBLE, TooWideError

_MOST_STEPS = 200
_MANY_COORDINATES = 40
CORRECTIONS = 2
MOST_POLISHING = 3
LEAST_RADIUS, MOST_RADIUS = 1e-8, 4.0
_ROUNDING = 1e3  # With counts in the millions, rounding hides gains of this many tolerances.
_ROUGHLY = 1e-4  # The truncation error put up with on the way.


class Outcome(NamedTuple):
    """Where a search ended.

    `cramped` means that it stopped because N's range would not fit in memory, or in the allowance of work that a
    survey with stray counts has.
    """

    point: Point
    converged: bool
    steps: int
    cramped: bool = False


def tolerance(point: Point) -> Any:
    """The search ends when it expects to gain less than this much log-likelihood."""
    return np.maximum(1e-9, point.resolution * abs(point.value))


def minimise(
    surface: Searchable, start: np.ndarray, report: Callable[[Point], None] = lambda point: None, costly: bool = False
) -> Outcome:
    """Newton's method in a trust region, after a rough search if Hessians are `costly` or very large."""
    surface = _Metered(surface)
    steps = 0
    if (many := len(start) > _MANY_COORDINATES) or costly:
        guide, rule = (surface, limited_memory()) if many else (Secant(surface), newton())
        rough = _descend(guide, start, rule, not many, report, surface.exhausted)
        start, steps = rough.point.theta, rough.steps
        if rough.cramped and surface.effort and rough.point.hessian is not None:
            return rough
    outcome = _descend(surface, start, newton(), True, report, surface.exhausted)
    return outcome._replace(steps=outcome.steps + steps)


class _Metered:
    """A surface that adds up the effort of its points."""

    def __init__(self, surface: Searchable) -> None:
        self.surface, self.effort = surface, 0.0

    def exhausted(self) -> bool:
        return self.effort > 1

    def widen(self, point: Point) -> None:
        self.surface.widen(point)

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point = self.surface(theta, curvature)
        self.effort += point.effort
        return point


def accurate(surface: Searchable, point: Point, allowed: float) -> Point:
    """`point` again, with the range of N widened until it misses no more than `allowed`."""
    while point.error > allowed:
        surface.widen(point)
        point = surface(point.theta, point.hessian is not None)
    return point


def _local(point: Point) -> Quadratic | None:
    return None if point.hessian is None else Quadratic.of(point.gradient, point.hessian)


def _improves(trial: Point, point: Point) -> bool:
    """A rise that the value's roughness can explain is judged by the gradient instead."""
    rise = trial.value - point.value - 0.1 * tolerance(point)
    flatter = np.linalg.norm(trial.gradient) < 0.5 * np.linalg.norm(point.gradient)
    return bool(rise <= 0 or (rise <= point.roughness and flatter))


def _descend(
    surface: Searchable,
    start: np.ndarray,
    rule: optax.GradientTransformationExtraArgs,
    curvature: bool,
    report: Callable[[Point], None],
    exhausted: Callable[[], bool],
) -> Outcome:
    point, state = accurate(surface, surface(start, curvature), _ROUGHLY), rule.init(start)
    radius, polishing, steps, previous = 1.0, 0, 0, np.zeros_like(start)
    most_polishing = 12 if isinstance(surface, Secant) else MOST_POLISHING  # Cheap steps may save a Hessian.
    try:
        while point.finite and steps < _MOST_STEPS:
            local, stalled = _local(point), radius < LEAST_RADIUS
            if local is None:
                settled, clear = bool(np.linalg.norm(point.gradient) < 1e-2), True
            else:
                settled, clear = map(bool, local.settled(tolerance(point) * (_ROUNDING if stalled else 1)))
            polishing += settled
            if (settled and (clear or polishing > most_polishing or point.resolution > 1e-10)) or stalled:
                if point.error <= NEGLIGIBLE or not curvature:
                    return Outcome(point, settled, steps)
                point, radius = accurate(surface, point, NEGLIGIBLE), 1.0
                continue
            if exhausted():
                return Outcome(point, False, steps, cramped=True)
            update, proposed = rule.update(point.gradient, state, point.theta, local=local, radius=radius)
            step, length = np.asarray(update), float(np.linalg.norm(update))
            trial = surface(point.theta + (stride(step, previous, radius) if curvature else step), curvature)
            previous = step
            steps += 1
            for _ in range(CORRECTIONS * curvature):
                if not trial.finite or _improves(trial, point) or trial.error > _ROUGHLY:
                    break
                # A straight step leaves a narrow, curved valley. Short steps from there lead back into it.
                back, _ = rule.update(trial.gradient, state, trial.theta, local=_local(trial), radius=length / 4)
                trial = surface(trial.theta + np.asarray(back), curvature)
            if trial.finite and _improves(trial, point):
                # The maximum for a species in a narrow band can lie thousands of units from the start.
                most = max(MOST_RADIUS, float(np.linalg.norm(trial.theta - start)) / 4)
                radius, state = min(max(radius, 2 * length), most), proposed
                point = accurate(surface, trial, _ROUGHLY)
                report(point)
            else:
                radius = length / 4
    except TooWideError:
        return Outcome(point, False, steps, cramped=True)
    return Outcome(point, False, steps)
