"""The paths of a fit's searches, so that a later one can be dropped once it is only retracing an earlier one."""

import itertools

import numpy as np

from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.search import Report
from nmix_jax.inference.results.estimate import Estimate

_NEAR = 0.2  # In the search's coordinates, where 1 moves a linear predictor by about 1.
_LEAST_GAIN = 2.0  # Of log-likelihood. Where less is left to gain, paths that run side by side may well part again.


class RejoinedError(Exception):
    """A search has met the path of an earlier one, and would end where that did."""


class Paths:
    """Records each search's points, and passes them on to `report`."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._paths: list[list[np.ndarray]] = []

    def next(self, start: np.ndarray, best: Estimate | None) -> Report:
        """The `Report` for one more search, which may raise `RejoinedError`. `best` is what the others found."""
        settled = best is not None and best.status != "not_converged"
        earlier = [leg for path in self._paths for leg in itertools.pairwise(path)] if settled else []
        path = [start]
        self._paths.append(path)

        def report(point: Point) -> None:
            self._report(point)
            path.append(point.theta)
            well_below = best is not None and -point.value < best.loglik - _LEAST_GAIN
            if well_below and any(_distance(point.theta, *leg) < _NEAR for leg in earlier):
                raise RejoinedError

        return report


def _distance(theta: np.ndarray, start: np.ndarray, end: np.ndarray) -> float:
    """From θ to the straight leg between two points."""
    leg = end - start
    share = np.clip((theta - start) @ leg / max(leg @ leg, 1e-300), 0, 1)
    return float(np.linalg.norm(theta - start - share * leg))
