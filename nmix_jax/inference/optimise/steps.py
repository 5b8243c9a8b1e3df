"""The rules of Newton's method in a trust region, in NumPy.

`search` applies them to one surface, and `lockstep` to many at once. Any leading axis is over separate searches.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmix_jax.inference.objective.surface import Point

CORRECTIONS = 2
MOST_POLISHING = 3
LEVEL = 1e-7
"""A gradient this short is as good as 0."""

_SADDLE = -1e-3
_LEAST_RADIUS = 1e-8
MOST_RADIUS = 4.0
_ROUNDING = 1e3  # With counts in the millions, rounding hides gains of this many tolerances.


def tolerance(point: Point) -> np.ndarray:
    """A search ends when it expects to gain less than this much log-likelihood."""
    return np.maximum(1e-9, point.resolution * abs(point.value))


def improves(trial: Point, point: Point) -> np.ndarray:
    """Whether to move to `trial`. A rise that the value's roughness can explain is judged by the gradient instead."""
    rise = trial.value - point.value - 0.1 * tolerance(point)
    if not point.roughness:
        return rise <= 0
    flatter = _norm(trial.gradient) < 0.5 * _norm(point.gradient)
    return (rise <= 0) | ((rise <= point.roughness) & flatter)


class Quadratic(NamedTuple):
    """A surface's principal axes at a point, with the slope and the stiffness along each, and its least curvature.

    Stiffness is the size of the curvature, or the least that rounding lets be seen.
    """

    axes: np.ndarray
    slopes: np.ndarray
    stiffness: np.ndarray
    least: np.ndarray

    @classmethod
    def at(cls, point: Point) -> "Quadratic":
        assert point.hessian is not None
        curvatures, axes = np.linalg.eigh(point.hessian)
        sizes = np.abs(curvatures)
        stiffness = np.maximum(sizes, 1e-14 * sizes.max(-1, keepdims=True, initial=1e4))
        slopes = (point.gradient[..., None, :] @ axes)[..., 0, :]
        return cls(axes, slopes, stiffness, curvatures.min(-1, initial=1))

    @property
    def hessian(self) -> np.ndarray:
        """For one search: with negative curvature reflected."""
        return self.axes * self.stiffness @ self.axes.T

    def step(self, radius: np.ndarray) -> np.ndarray:
        """Newton's, with negative curvature reflected, and damped until it is within `radius`."""
        stiffness = self.stiffness
        radius = radius[..., None]
        while True:
            step = self.slopes / stiffness
            length = np.sqrt((step**2).sum(-1, keepdims=True))
            too_long = length > 1.05 * radius
            if not too_long.any():
                break
            # Newton's method on 1 / length, which is nearly linear in the damping (Moré and Sorensen 1983).
            rate = (step**2 / stiffness).sum(-1, keepdims=True)
            stiffness = stiffness + too_long * (length / radius - 1) * length**2 / np.where(too_long, rate, 1)
        saddle = self.least[..., None] < _SADDLE
        if saddle.any():  # There, no slope may show the way down.
            step[..., :1] = np.where(saddle & (length < 1e-3 * radius), radius, step[..., :1])
        return -(self.axes @ step[..., None])[..., 0]


@dataclass
class TrustRegion:
    """What a search remembers from one step to the next.

    Attributes:
        start: Where it began.
        radius: The longest step allowed.
        step: The last step proposed.
        polishing: How often it has been found to have nothing left to gain.
    """

    start: np.ndarray
    radius: np.ndarray
    step: np.ndarray
    polishing: np.ndarray

    @classmethod
    def around(cls, start: np.ndarray) -> "TrustRegion":
        searches = start.shape[:-1]
        return cls(start, np.ones(searches), np.zeros_like(start), np.zeros(searches, int))

    def take(self, which: np.ndarray) -> "TrustRegion":
        return TrustRegion(self.start[which], self.radius[which], self.step[which], self.polishing[which])

    @property
    def stalled(self) -> np.ndarray:
        return self.radius < _LEAST_RADIUS

    def assess(
        self, point: Point, quadratic: Quadratic, most_polishing: int = MOST_POLISHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether there is nothing left to gain, and whether to stop.

        A search goes on a little until its least curvature can be trusted. On a curved, level ridge that curvature
        is as large as the gradient, and only further steps show it to be 0. Single precision could never show it.
        """
        squares = quadratic.slopes**2
        gain = (squares / quadratic.stiffness).sum(-1)
        stalled = self.stalled
        settled = (gain < tolerance(point) * np.where(stalled, _ROUNDING, 1)) & (quadratic.least > _SADDLE)
        trusted = np.sqrt(squares.sum(-1)) < np.maximum(1e-3 * quadratic.least, LEVEL)
        self.polishing = self.polishing + settled
        polished = trusted | (self.polishing > most_polishing) | (point.resolution > 1e-10)
        return settled, stalled | (settled & polished)

    def propose(self, point: Point, quadratic: Quadratic) -> np.ndarray:
        """The θ to try next.

        Towards a limit, the likelihood levels off exponentially and Newton's steps are all alike. Take three at once.
        """
        previous = self.step
        self.step = quadratic.step(self.radius)
        length = _norm(self.step)
        alike = (length > 0.3) & (length < 0.9 * self.radius) & (_norm(self.step - previous) < 0.05 * length)
        return point.theta + self.step * np.where(alike, 3, 1)[..., None]

    def correct(self, trial: Point) -> np.ndarray:
        """A straight step leaves a narrow, curved valley. This is a short step from there back into it."""
        return trial.theta + Quadratic.at(trial).step(_norm(self.step) / 4)

    def resize(self, trial: Point, accepted: np.ndarray | bool) -> None:
        """Grow after a step that was accepted, and shrink after one that was not."""
        length = _norm(self.step)
        # The maximum for a species in a narrow band can lie thousands of units from the start.
        most = np.maximum(MOST_RADIUS, _norm(trial.theta - self.start) / 4)
        grown = np.minimum(np.maximum(self.radius, 2 * length), most)
        self.radius = np.where(accepted, grown, length / 4)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(vectors, vectors))
