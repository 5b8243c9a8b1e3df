"""The Newton search of `search`, for many small surfaces at once.

A step of one small search costs more in Python than in the likelihood, so here each array has a leading axis
over the searches. A search that does not settle is left for `minimise` to redo.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmix_jax.inference.search import Outcome
from nmix_jax.inference.surface import Point

_MOST_STEPS = 100
_CORRECTIONS = 2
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
        tolerance = np.maximum(1e-9, 1e-14 * np.abs(value))
        settled, clear = _settled(gradient[going], hessian[going], tolerance[going])
        polishing[going] += settled
        done = settled & (clear | (polishing[going] > 3))
        for i in going[done]:
            outcomes[i] = Outcome(Point(theta[i], value[i], gradient[i], hessian[i], _NOTHING_MISSED), True, steps)
        going = going[~done & (radius[going] >= 1e-8)]
        if not len(going):
            break
        step = _newton(gradient[going], hessian[going], radius[going])
        length, ceiling = np.linalg.norm(step, axis=1), (value + 0.1 * tolerance)[going]
        alike = np.linalg.norm(step - previous[going], axis=1) < 0.05 * length
        stride = np.where(alike & (length > 0.3) & (length < 0.9 * radius[going]), 3, 1)
        trial, previous[going] = _parts(surfaces(going, theta[going] + stride[:, None] * step)), step
        for _ in range(_CORRECTIONS):
            astray = _finite(trial) & (trial[1] > ceiling)
            if astray.any():
                back = _newton(trial[2][astray], trial[3][astray], length[astray] / 4)
                _assign(trial, astray, _parts(surfaces(going[astray], trial[0][astray] + back)))
        accepted = _finite(trial) & (trial[1] <= ceiling)
        _assign(here, going[accepted], [part[accepted] for part in trial])
        radius[going] = np.where(accepted, np.clip(2 * length, radius[going], 4.0), length / 4)
    return outcomes


def _parts(points: Point) -> list[Any]:
    return list(points[:4])


def _finite(parts: list[Any]) -> np.ndarray:
    return np.isfinite(parts[1] + parts[2].sum(1) + parts[3].sum((1, 2)))


def _assign(parts: list[Any], which: np.ndarray, new: list[Any]) -> None:
    for part, values in zip(parts, new, strict=True):
        part[which] = values


def _principal(gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, ...]:
    """The axes of curvature, the slope and the size of the curvature along each, and the least curvature."""
    curvatures, axes = np.linalg.eigh(hessian)
    sizes = np.abs(curvatures)
    stiffness = np.maximum(sizes, np.maximum(1e-10, 1e-14 * sizes.max(1, keepdims=True)))
    return axes, np.einsum("sij,si->sj", axes, gradient), stiffness, curvatures[:, 0]


def _settled(gradient: np.ndarray, hessian: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, slopes, stiffness, least = _principal(gradient, hessian)
    clear = np.linalg.norm(gradient, axis=1) < np.maximum(1e-3 * np.minimum(least, 1), 1e-7)
    return ((slopes**2 / stiffness).sum(1) < tolerance) & (least > -1e-3), clear


def _newton(gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    axes, slopes, stiffness, _ = _principal(gradient, hessian)
    while (long := (length := np.linalg.norm(step := slopes / stiffness, axis=1)) > 1.05 * radius).any():
        damping = (length / radius - 1)[long] * length[long] ** 2 / (step**2 / stiffness)[long].sum(1)
        stiffness[long] += damping[:, None]
    return -np.einsum("sij,sj->si", axes, step)
