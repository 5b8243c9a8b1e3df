"""A wall across the ridge to infinite abundance.

On that ridge the likelihood rises for ever, ever more slowly. The search is stopped where the numbers are
still accurate, with everything else at its best, as Goldstein and de Valpine (2022) do.
"""

import numpy as np

from nmix_jax.inference.search import Searchable
from nmix_jax.inference.surface import Point

_STIFFNESS = 10.0


class Walled:
    """A surface plus a quadratic penalty wherever a row of `normals` · θ exceeds its entry in `limits`."""

    def __init__(self, surface: Searchable, normals: np.ndarray, limits: np.ndarray) -> None:
        self.surface, self.normals, self.limits = surface, normals, limits
        self.widen = surface.widen

    def touched(self, theta: np.ndarray) -> np.ndarray:
        """The normals of the walls that θ is pressing on."""
        return self.normals[self.normals @ theta > self.limits]

    def penalty(self, theta: np.ndarray) -> float:
        return 0.5 * _STIFFNESS * float((np.maximum(self.normals @ theta - self.limits, 0) ** 2).sum())

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point, excess = self.surface(theta, curvature), self.normals @ theta - self.limits
        if not (excess > 0).any():
            return point
        normals = self.touched(theta)
        return point._replace(
            value=point.value + self.penalty(theta),
            gradient=point.gradient + _STIFFNESS * excess[excess > 0] @ normals,
            hessian=None if point.hessian is None else point.hessian + _STIFFNESS * normals.T @ normals,
        )
