"""The Newton search of `search`, for many small surfaces at once.

A step of one small search costs more in Python than in the likelihood, so here each array has a leading axis
over the searches. A search that does not settle is left for `minimise` to redo.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.search import (
    CORRECTIONS,
    LEAST_RADIUS,
    MOST_POLISHING,
    MOST_RADIUS,
    Outcome,
    tolerance,
)
from nmix_jax.inference.optimise.steps import Quadratic, stride

_MOST_STEPS = 100
_NOTHING_MISSED = (np.zeros(1),)

Surfaces = Callable[[np.ndarray, np.ndarray], Point]
"""From the numbers of some searches and a θ for each, their points as one."""


def minimise_each(surfaces: Surfaces, starts: np.ndarray) -> list[Outcome | None]:
    """The outcome of each search, or None if it did not settle."""
    count = len(starts)
    here = _parts(surfaces(np.arange(count), starts.copy()))
    theta, value, gradient, hessian = here
    radius, polishing, going = np.ones(count), np.zeros(count, int), np.flatnonzero(_finite(here))
    previous = np.zeros_like(starts)
    outcomes: list[Outcome | None] = [None] * count
    for steps in range(_MOST_STEPS):
        tolerances = tolerance(Point(theta, value, gradient, hessian, ()))
        local = Quadratic.of(gradient[going], hessian[going])
        settled, clear = local.settled(tolerances[going])
        polishing[going] += settled
        done = settled & (clear | (polishing[going] > MOST_POLISHING))
        for i in going[done]:
            outcomes[i] = Outcome(Point(theta[i], value[i], gradient[i], hessian[i], _NOTHING_MISSED), True, steps)
        moving = ~done & (radius[going] >= LEAST_RADIUS)
        step, going = local.step(radius[going])[moving], going[moving]
        if not len(going):
            break
        length, ceiling = np.linalg.norm(step, axis=1), (value + 0.1 * tolerances)[going]
        trial = _parts(surfaces(going, theta[going] + stride(step, previous[going], radius[going])))
        previous[going] = step
        for _ in range(CORRECTIONS):
            astray = _finite(trial) & (trial[1] > ceiling)
            if astray.any():
                back = Quadratic.of(trial[2][astray], trial[3][astray]).step(length[astray] / 4)
                _assign(trial, astray, _parts(surfaces(going[astray], trial[0][astray] + back)))
        accepted = _finite(trial) & (trial[1] <= ceiling)
        _assign(here, going[accepted], [part[accepted] for part in trial])
        radius[going] = np.where(accepted, np.clip(2 * length, radius[going], MOST_RADIUS), length / 4)
    return outcomes


def _parts(points: Point) -> list[Any]:
    return list(points[:4])


def _finite(parts: list[Any]) -> np.ndarray:
    return np.isfinite(parts[1] + parts[2].sum(1) + parts[3].sum((1, 2)))


def _assign(parts: list[Any], which: np.ndarray, new: list[Any]) -> None:
    for part, values in zip(parts, new, strict=True):
        part[which] = values
