"""The exact log-likelihood at one θ after another, each on the narrowest range of N that holds there."""

import contextlib
import copy
import threading

import numpy as np

from nmix_jax.inference.objective.joined import JoinedLikelihood, checked
from nmix_jax.inference.objective.surface import Point, Surface
from nmix_jax.models.truncation import TooWideError


class NarrowestRange:
    """Surfaces, each wider than the last. One is added whenever none is wide enough. Threads may share it."""

    def __init__(self, surface: Surface) -> None:
        self._narrowest = surface
        self._next: dict[Surface, Surface] = {}
        self._lock = threading.Lock()

    def point(self, theta: np.ndarray, allowed: float, floor: float) -> Point:
        """With its gradient, from the first surface that misses no more than `allowed`, or else from the widest.

        A point whose log-likelihood is below `floor` is not worth a wider one.
        """
        surface: Surface | None = self._narrowest
        while surface:
            point = surface(theta, False)
            surface = self._wider(surface, point, allowed) if -point.value > floor else None
        return point

    def value(self, theta: np.ndarray, allowed: float, tight: JoinedLikelihood) -> tuple[float, float]:
        """The log-likelihood, and the largest share that any site missed.

        `tight` is tried first, as it needs no gradient. Only the sites that it fails go on to the surfaces.
        """
        loglik, missed = np.array(checked(tight, theta, np.zeros(0)))
        surface: Surface | None = self._narrowest
        while surface and (failing := missed > allowed).any():
            failing |= not surface.problem.model.independent_sites
            own_loglik, own_missed = surface.at_sites(theta, failing)
            loglik[failing] = own_loglik[failing]
            missed[failing] = own_missed[failing]
            point = Point(theta, 0, theta[:0], None, tuple(own_missed[block.sites] for block in surface.blocks))
            surface = self._wider(surface, point, allowed)
        return loglik.sum(), missed.max()

    def _wider(self, surface: Surface, point: Point, allowed: float) -> Surface | None:
        """The surface after this one, made to suit `point` if it is new. None if none is needed, or none fits."""
        if point.error <= allowed:
            return None
        with self._lock, contextlib.suppress(TooWideError):
            if surface not in self._next:
                wider = copy.copy(surface)
                wider.curved = False
                # Sites whose range is ample keep their blocks, and so their compiled code.
                wider.widen(point.ignoring(allowed / 1e3))
                self._next[surface] = wider
        return self._next.get(surface)
