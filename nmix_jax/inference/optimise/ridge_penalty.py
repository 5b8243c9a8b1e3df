"""A penalty across the ridge to infinite abundance.

On that ridge the likelihood rises for ever, ever more slowly. The search is stopped where the numbers are
still accurate, with everything else at its best, as Goldstein and de Valpine (2022) do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.models.parameter import Parameter

_STIFFNESS = 10.0


class RidgePenalty(NamedTuple):
    """A quadratic penalty wherever a row of `normals` · θ exceeds its entry in `limits`.

    θ, `normals` and `limits` may have a leading axis over several searches.
    """

    normals: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(
        cls, problem: Problem, parameters: Sequence[Parameter], reach: float, counts: np.ndarray, start: np.ndarray
    ) -> "RidgePenalty":
        """A limit for each of these numbers of animals, at `reach` times the mean count and well beyond the start.

        Both are averaged over the sites where animals were counted. Elsewhere abundance may well be 0.
        """
        coordinates = problem.coordinates
        occupied = problem.occupied(counts)
        rows = occupied[..., problem.design.site]
        mean_count = (counts * rows).sum(-1) / rows.sum(-1)
        detection = problem.model.with_role("detection")
        known_detection = min((problem.fixed.get(detection.name) if detection else 1) or 1, 1)
        categories = max(len(problem.design.survey.categories), 1)  # They share out one sample's animals.
        farthest = np.log(reach * np.maximum(mean_count * categories, 0.1) / known_detection)

        names = [parameter.name for parameter in parameters if coordinates.mean(parameter.name)[0].any()]
        normals = np.zeros((*start.shape[:-1], len(names), start.shape[-1]))
        limits = np.zeros(normals.shape[:-1])
        for row, name in enumerate(names):
            normal, level = coordinates.mean(name, problem.centre(name, occupied))
            normals[..., row, : coordinates.size] = normal
            limits[..., row] = farthest - level
        return cls(normals, np.maximum(limits, _heights(normals, start) + 3))

    def take(self, which: np.ndarray | int) -> "RidgePenalty":
        return RidgePenalty(self.normals[which], self.limits[which])

    def _excess(self, theta: np.ndarray) -> np.ndarray:
        return np.maximum(_heights(self.normals, theta) - self.limits, 0)

    def touched(self, theta: np.ndarray) -> np.ndarray:
        """The normals of the limits that one θ is pressing on."""
        return self.normals[self._excess(theta) > 0]

    def penalty(self, theta: np.ndarray) -> np.ndarray:
        return 0.5 * _STIFFNESS * (self._excess(theta) ** 2).sum(-1)

    def added_to(self, point: Point) -> Point:
        excess = self._excess(point.theta)
        if not excess.any():
            return point
        bend = np.einsum("...w,...wi,...wj->...ij", _STIFFNESS * (excess > 0), self.normals, self.normals)
        return point._replace(
            value=point.value + self.penalty(point.theta),  # type: ignore[arg-type]
            gradient=point.gradient + _STIFFNESS * np.einsum("...w,...wi->...i", excess, self.normals),
            hessian=None if point.hessian is None else point.hessian + bend,
        )


def _heights(normals: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return np.einsum("...wi,...i->...w", normals, theta)


class Penalised:
    """A surface plus its ridge penalty."""

    def __init__(self, surface: Searchable, ridge_penalty: RidgePenalty) -> None:
        self.surface = surface
        self.ridge_penalty = ridge_penalty
        self.widen = surface.widen

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        return self.ridge_penalty.added_to(self.surface(theta, curvature))
