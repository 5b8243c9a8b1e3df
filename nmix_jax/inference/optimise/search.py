"""The search for the lowest point of a surface.

It is a Python loop around the compiled likelihood. Compiling the loop too would cost more than a small fit does.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.inference.optimise.secant import Secant
from nmix_jax.inference.optimise.steps import CORRECTIONS, MOST_POLISHING, Quadratic, TrustRegion, improves
from nmix_jax.inference.optimise.valley import along_valley
from nmix_jax.models.truncation import NEGLIGIBLE, Tolerance, TooWideError, widen_until_it_holds

Report = Callable[[Point], None]
"""Is told of each point that a search moves to."""

_MOST_STEPS = 200
_MANY_COORDINATES = 40
_MOST_SECANT_POLISHING = 12  # Cheap steps may save a Hessian.


class Outcome(NamedTuple):
    """Where a search ended.

    `cramped` means that it stopped because N's range would not fit in memory, or in the allowance of work that a
    survey with stray counts has.
    """

    point: Point
    converged: bool
    steps: int
    cramped: bool = False


def silent(point: Point) -> None:
    """The `Report` that says nothing."""


def minimise(surface: Searchable, start: np.ndarray, report: Report = silent, costly: bool = False) -> Outcome:
    """Newton's method in a trust region, after a rough search if Hessians are `costly` or very large."""
    metered = Metered(surface)
    if len(start) > _MANY_COORDINATES:
        rough = _limited_memory(metered, start, report)
    elif costly:
        rough = _newton(metered, start, report, secant=True)
        if rough.cramped and metered.effort and rough.point.hessian is not None:
            return rough
    else:
        return _newton(metered, start, report)
    outcome = _newton(metered, rough.point.theta, report)
    return outcome._replace(steps=rough.steps + outcome.steps)


class Metered:
    """A surface that adds up the effort of its points."""

    def __init__(self, surface: Searchable) -> None:
        self.surface = surface
        self.effort = 0.0

    @property
    def exhausted(self) -> bool:
        return self.effort > 1

    def widen(self, point: Point) -> None:
        self.surface.widen(point)

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point = self.surface(theta, curvature)
        self.effort += point.effort
        return point


def accurate(surface: Searchable, point: Point, allowed: float, ample: float = 0.0) -> Point:
    """`point` again, with the range of N widened until it misses no more than `allowed`.

    Sites that miss less than `ample` keep their ranges.
    """
    curvature = point.hessian is not None

    def widen(found: Point) -> None:
        surface.widen(found.ignoring(ample))

    return widen_until_it_holds(lambda: surface(point.theta, curvature), widen, allowed, found=point)


def _newton(metered: Metered, start: np.ndarray, report: Report, secant: bool = False) -> Outcome:
    """On exact Hessians, or with `secant` on rough ones."""
    surface: Searchable = Secant(metered) if secant else metered
    most_polishing = _MOST_SECANT_POLISHING if secant else MOST_POLISHING
    ample = 0.0 if secant else Tolerance.SEARCH / 100  # Costly blocks are slow to compile, so are widened once for all.
    point = accurate(surface, surface(start, True), Tolerance.SEARCH)
    region = TrustRegion.around(start)
    steps = 0
    winding = False  # Whether a step has failed on a heavy surface, as in a curved valley.
    try:
        while point.finite and steps < _MOST_STEPS:
            quadratic = Quadratic.at(point)
            settled, finished = region.assess(point, quadratic, most_polishing)
            if finished and point.error <= NEGLIGIBLE:
                return Outcome(point, bool(settled), steps)
            if finished:
                point = accurate(surface, point, NEGLIGIBLE)
                region.radius = np.ones(())
                continue
            if metered.exhausted:
                return Outcome(point, False, steps, cramped=True)
            trial = surface(region.propose(point, quadratic), not winding)
            steps += 1
            winding |= point.heavy and not (trial.finite and improves(trial, point))
            if trial.hessian is None:
                trial = along_valley(surface, point, quadratic, trial)
            else:
                trial = _corrected(surface, region, point, trial)
            accepted = trial.finite and bool(improves(trial, point))
            if accepted:
                trial = accurate(surface, trial, Tolerance.SEARCH, ample)
                trial = surface(trial.theta, True) if trial.hessian is None else trial
                accepted = trial.finite
                point = trial if accepted else surface(point.theta, True)  # Its blocks may have changed.
                report(point)
            region.resize(trial, accepted)
    except TooWideError:
        return Outcome(point, False, steps, cramped=True)
    return Outcome(point, False, steps)


def _corrected(surface: Searchable, region: TrustRegion, point: Point, trial: Point) -> Point:
    """`trial`, or if it is no better than `point`, what a few corrections by its own Hessian make of it."""
    for _ in range(CORRECTIONS):
        if not trial.finite or improves(trial, point) or trial.error > Tolerance.SEARCH:
            break
        trial = surface(region.correct(trial), True)
    return trial


def _limited_memory(surface: Metered, start: np.ndarray, report: Report) -> Outcome:
    """A rough search along optax's L-BFGS directions, for too many coefficients to form a Hessian at every step."""
    initial_memory, direction_of = _lbfgs()
    point = accurate(surface, surface(start, False), Tolerance.SEARCH)
    region = TrustRegion.around(start)
    memory = initial_memory(start)
    steps = 0
    with contextlib.suppress(TooWideError):
        while point.finite and steps < _MOST_STEPS and not (region.stalled or surface.exhausted):
            if np.linalg.norm(point.gradient) < 1e-2:
                return Outcome(point, True, steps)
            uphill, longer_memory = direction_of(point.gradient, memory, point.theta)
            length = max(float(np.linalg.norm(uphill)), 1e-300)
            region.step = -np.asarray(uphill) * min(1, float(region.radius) / length)
            trial = surface(point.theta + region.step, False)
            steps += 1
            accepted = trial.finite and improves(trial, point)
            region.resize(trial, accepted)
            if accepted:
                memory = longer_memory
                point = accurate(surface, trial, Tolerance.SEARCH)
                report(point)
    return Outcome(point, False, steps)


@functools.cache
def _lbfgs() -> tuple[Callable, Callable]:
    import optax  # It is slow to import, and few fits need it.

    directions = optax.scale_by_lbfgs(memory_size=30)
    return directions.init, jax.jit(directions.update)
