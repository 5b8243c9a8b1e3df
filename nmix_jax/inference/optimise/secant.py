"""Rough Hessians for a surface whose exact ones cost too much to take at every step."""

import numpy as np

from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.inference.optimise.steps import Quadratic

_STEP = 1e-6
_DAMPING = 0.1  # A step leaves at least this share of the curvature along it.


class Secant:
    """Takes the first Hessian from differences of the gradient, and each later one by the damped BFGS update."""

    def __init__(self, surface: Searchable) -> None:
        self.surface, self.widen = surface, surface.widen
        self._last: Point | None = None

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point = self.surface(theta, False)
        if curvature and point.finite:
            point = point._replace(hessian=self._first(point) if self._last is None else _updated(self._last, point))
            self._last = point if point.finite else self._last
        return point

    def _first(self, point: Point) -> np.ndarray:
        ahead = [self.surface(point.theta + step, False).gradient for step in _STEP * np.eye(len(point.theta))]
        columns = (np.reshape(ahead, (len(point.theta),) * 2) - point.gradient) / _STEP
        if not np.isfinite(columns).all():
            return np.eye(len(point.theta))
        local = Quadratic.of(point.gradient, (columns + columns.T) / 2)
        return local.axes * local.stiffness @ local.axes.T


def _updated(last: Point, point: Point) -> np.ndarray:
    assert last.hessian is not None
    step, change = point.theta - last.theta, point.gradient - last.gradient
    expected = last.hessian @ step
    if not (curvature := step @ expected) > 0:
        return last.hessian
    if step @ change < _DAMPING * curvature:
        change = expected + (change - expected) * (1 - _DAMPING) * curvature / (curvature - step @ change)
    return last.hessian - np.outer(expected, expected) / curvature + np.outer(change, change) / (step @ change)
