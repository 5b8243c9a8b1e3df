"""Rough Hessians for a surface whose exact ones cost too much to take at every step."""

import numpy as np

from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.inference.optimise.steps import Quadratic

_STEP = 1e-6
_DAMPING = 0.1  # A step leaves at least this share of the curvature along it.


class Secant:
    """Takes the first Hessian from differences of the gradient, and each later one by the damped BFGS update."""

    def __init__(self, surface: Searchable) -> None:
        self.surface = surface
        self.widen = surface.widen
        self._last: Point | None = None

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point = self.surface(theta, False)._replace(heavy=False)
        if curvature and point.finite:
            hessian = self._first(point) if self._last is None else updated_hessian(self._last, point)
            point = point._replace(hessian=hessian)
            if point.finite:
                self._last = point
        return point

    def _first(self, point: Point) -> np.ndarray:
        identity = np.eye(len(point.theta))
        ahead = [self.surface(point.theta + step, False).gradient for step in _STEP * identity]
        columns = (np.reshape(ahead, identity.shape) - point.gradient) / _STEP
        if not np.isfinite(columns).all():
            return identity
        return Quadratic.at(point._replace(hessian=(columns + columns.T) / 2)).hessian


def updated_hessian(last: Point, point: Point) -> np.ndarray:
    """The Hessian of `last`, changed to agree with the step from there to `point`."""
    assert last.hessian is not None
    step = point.theta - last.theta
    change = point.gradient - last.gradient
    expected = last.hessian @ step
    curvature = step @ expected
    if not curvature > 0:
        return last.hessian
    if step @ change < _DAMPING * curvature:
        change = expected + (change - expected) * (1 - _DAMPING) * curvature / (curvature - step @ change)
    return last.hessian - np.outer(expected, expected) / curvature + np.outer(change, change) / (step @ change)
