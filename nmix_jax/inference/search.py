"""The search for the lowest point of a surface."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax

from nmix_jax.inference.secant import Secant
from nmix_jax.inference.steps import flatness, limited_memory, newton
from nmix_jax.inference.surface import Point, Searchable
from nmix_jax.models.blocks import NEGLIGIBLE, TooWideError

_MOST_STEPS = 200
_MANY_COORDINATES = 40
_CORRECTIONS = 2
_ROUNDING = 1e3  # With counts in the millions, rounding hides gains of this many tolerances.
_ROUGHLY = 1e-4  # The truncation error put up with on the way.


class Outcome(NamedTuple):
    """Where a search ended. `cramped` means that it stopped because N's range would not fit in memory."""

    point: Point
    converged: bool
    steps: int
    cramped: bool = False


def tolerance(point: Point) -> float:
    """The search ends when it expects to gain less than this much log-likelihood."""
    return max(1e-9, point.resolution * abs(point.value))


def minimise(
    surface: Searchable, start: np.ndarray, report: Callable[[Point], None] = lambda point: None, costly: bool = False
) -> Outcome:
    """Newton's method in a trust region, after a rough search if Hessians are `costly` or very large."""
    steps = 0
    if (many := len(start) > _MANY_COORDINATES) or costly:
        guide, rule = (surface, limited_memory()) if many else (Secant(surface), newton())
        rough = _descend(guide, start, rule, not many, report)
        start, steps = rough.point.theta, rough.steps
    outcome = _descend(surface, start, newton(), True, report)
    return outcome._replace(steps=outcome.steps + steps)


def accurate(surface: Searchable, point: Point, allowed: float) -> Point:
    """`point` again, with the range of N widened until it misses no more than `allowed`."""
    while point.error > allowed:
        surface.widen(point)
        point = surface(point.theta, point.hessian is not None)
    return point


def _settled(point: Point, stalled: bool) -> tuple[bool, bool]:
    """Whether there is nothing left to gain, and whether the least curvature can be trusted as well.

    On a curved, level ridge that curvature is as large as the gradient, and only further steps show it to be 0.
    """
    slope = float(np.linalg.norm(point.gradient))
    if point.hessian is None:
        return slope < 1e-2, True
    curvatures, axes = np.linalg.eigh(point.hessian)
    gain = ((axes.T @ point.gradient) ** 2 / np.maximum(np.abs(curvatures), flatness(curvatures))).sum()
    least = curvatures.min(initial=1)
    return gain < tolerance(point) * (_ROUNDING if stalled else 1) and least > -1e-3, slope < max(1e-3 * least, 1e-7)


def _descend(
    surface: Searchable,
    start: np.ndarray,
    rule: optax.GradientTransformationExtraArgs,
    curvature: bool,
    report: Callable[[Point], None],
) -> Outcome:
    point, state = accurate(surface, surface(start, curvature), _ROUGHLY), rule.init(start)
    radius, polishing, steps, previous = 1.0, 0, 0, np.zeros_like(start)
    most_polishing = 12 if isinstance(surface, Secant) else 3  # Its steps are cheap, and may save a whole Hessian.
    try:
        while point.finite and steps < _MOST_STEPS:
            settled, clear = _settled(point, radius < 1e-8)
            polishing += settled
            if (settled and (clear or polishing > most_polishing or point.resolution > 1e-10)) or radius < 1e-8:
                if point.error <= NEGLIGIBLE or not curvature:
                    return Outcome(point, settled, steps)
                point, radius = accurate(surface, point, NEGLIGIBLE), 1.0
                continue
            step, proposed = rule.update(point.gradient, state, point.theta, hessian=point.hessian, radius=radius)
            length = float(np.linalg.norm(step))
            # Towards a limit, the likelihood levels off exponentially and Newton's steps are all alike.
            repeats = curvature and 0.3 < length < 0.9 * radius and np.linalg.norm(step - previous) < 0.05 * length
            trial, previous = (
                surface(point.theta + np.asarray(step) * (3 if repeats else 1), curvature),
                np.asarray(step),
            )
            steps += 1
            ceiling = point.value + 0.1 * tolerance(point)
            for _ in range(_CORRECTIONS * curvature):
                if not trial.finite or trial.value <= ceiling or trial.error > _ROUGHLY:
                    break
                # A straight step leaves a narrow, curved valley. Short steps from there lead back into it.
                back, _ = rule.update(trial.gradient, state, trial.theta, hessian=trial.hessian, radius=length / 4)
                trial = surface(trial.theta + np.asarray(back), curvature)
            if trial.finite and trial.value <= ceiling:
                radius, state = min(max(radius, 2 * length), 4.0), proposed
                point = accurate(surface, trial, _ROUGHLY)
                report(point)
            else:
                radius = length / 4
    except TooWideError:
        return Outcome(point, False, steps, cramped=True)
    return Outcome(point, False, steps)
