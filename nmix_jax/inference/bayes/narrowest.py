"""The exact log-likelihood at one θ after another, each on the narrowest range of N that holds there."""

import contextlib
import copy
import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.inference.objective.joined import JoinedLikelihood
from nmix_jax.inference.objective.surface import Point, Surface
from nmix_jax.models.blocks import TooWideError
from nmix_jax.models.compiling import quick_jit


class NarrowestRange:
    """Surfaces, each wider than the last. One is added whenever none is wide enough. Threads may share it."""

    def __init__(self, surface: Surface) -> None:
        self._rungs, self._lock = [surface], threading.Lock()

    def point(self, theta: np.ndarray, allowed: float, floor: float) -> Point:
        """With its gradient, from the first surface that misses no more than `allowed`, or else from the widest.

        A point whose log-likelihood is below `floor` is not worth a wider one.
        """
        for rung in itertools.count():
            point = self._rungs[rung](theta, False)
            if point.error <= allowed or not -point.value > floor or not self._climb(rung, point, allowed):
                break
        return point

    def value(self, theta: np.ndarray, allowed: float, tight: JoinedLikelihood) -> tuple[float, float]:
        """The log-likelihood, and the largest share that any site missed.

        `tight` is tried first, as it needs no gradient. Only the sites that it fails go on up the ladder.
        """
        found = np.array(_checked(tight, theta))
        for rung in itertools.count():
            if not (failing := found[1] > allowed).any():
                break
            surface = self._rungs[rung]
            failing |= not surface.problem.model.independent_sites
            found = np.where(failing, own := surface.at_sites(theta, failing), found)
            point = Point(theta, 0, theta[:0], None, tuple(own[1, block.sites] for block in surface.blocks))
            if point.error > allowed and not self._climb(rung, point, allowed):
                break
        return found[0].sum(), found[1].max()

    def _climb(self, rung: int, point: Point, allowed: float) -> bool:
        """Whether there is a rung above this one, which is made to suit `point` if need be."""
        with self._lock, contextlib.suppress(TooWideError):
            if rung + 1 == len(self._rungs):
                wider = copy.copy(self._rungs[rung])
                # Sites with room to spare keep their blocks, and so their compiled code.
                wider.widen(point._replace(missed=tuple(np.where(x < allowed / 1e3, 0, x) for x in point.missed)))
                self._rungs.append(wider)
        return rung + 1 < len(self._rungs)


@quick_jit
def _checked(joined: JoinedLikelihood, theta: Array) -> Array:
    """Each site's log-likelihood, and the share of it missed."""
    values, pull_back = jax.vjp(lambda probe: joined(theta, jnp.zeros(0), probe), jnp.zeros(joined.sites))
    return jnp.stack([values, *pull_back(jnp.ones_like(values))])
