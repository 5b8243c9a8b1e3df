"""Newton's method on many small surfaces at once, by the same rules as `search`.

A step of one small search costs more in Python than in the likelihood, so here each array has a leading axis
over the searches. The surfaces must miss no N. A search that does not settle is left for `minimise` to redo.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.search import Outcome
from nmix_jax.inference.optimise.steps import CORRECTIONS, Quadratic, TrustRegion, improves

_MOST_STEPS = 100
_NOTHING_MISSED = (np.zeros(1),)

Surfaces = Callable[[np.ndarray, np.ndarray], Point]
"""From the indices of some searches and a θ for each, their points as one."""


def minimise_each(surfaces: Surfaces, starts: np.ndarray) -> list[Outcome | None]:
    """The outcome of each search, or None if it did not settle."""
    outcomes: list[Outcome | None] = [None] * len(starts)
    points = surfaces(np.arange(len(starts)), starts)
    active = np.flatnonzero(_finite(points))
    points = _take(points, active)
    region = TrustRegion.around(starts[active])
    for steps in range(_MOST_STEPS):
        quadratic = Quadratic.at(points)
        settled, finished = region.assess(points, quadratic)
        done = settled & finished
        ends = _arrays(_take(points, done))
        for search, theta, value, gradient, hessian in zip(active[done], *ends, strict=True):
            outcomes[search] = Outcome(Point(theta, value, gradient, hessian, _NOTHING_MISSED), True, steps)
        if finished.all():
            break
        proposals = region.propose(points, quadratic)[~finished]
        active = active[~finished]
        points = _take(points, ~finished)
        region = region.take(~finished)
        trials = surfaces(active, proposals)
        accepted = _finite(trials) & improves(trials, points)
        for _ in range(CORRECTIONS):
            astray = ~accepted & _finite(trials)
            if not astray.any():
                break
            corrections = region.take(astray).correct(_take(trials, astray))
            _put(trials, astray, surfaces(active[astray], corrections))
            accepted = _finite(trials) & improves(trials, points)
        region.resize(trials, accepted)
        _put(points, accepted, _take(trials, accepted))
    return outcomes


def _arrays(points: Point) -> list[np.ndarray]:
    """θ, the value, the gradient and the Hessian."""
    assert points.hessian is not None
    return [points.theta, np.asarray(points.value), points.gradient, points.hessian]


def _finite(points: Point) -> np.ndarray:
    _, value, gradient, hessian = _arrays(points)
    return np.isfinite(value + gradient.sum(1) + hessian.sum((1, 2)))


def _take(points: Point, which: np.ndarray) -> Point:
    theta, value, gradient, hessian = (array[which] for array in _arrays(points))
    return Point(theta, cast(float, value), gradient, hessian, _NOTHING_MISSED)


def _put(points: Point, which: np.ndarray, new: Point) -> None:
    for array, values in zip(_arrays(points), _arrays(new), strict=True):
        array[which] = values
