"""The profile likelihood of one linear combination of the search coordinates."""

from typing import NamedTuple

import jax
import numpy as np

from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.maximum_likelihood import penalised, position_of, root_of, starts
from nmix_jax.inference.optimise.ridge_penalty import Penalised
from nmix_jax.inference.optimise.search import minimise
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.truncation import TooWideError

HIGHER = 1e-3
"""A log-likelihood this far above the fit's belongs to another peak."""

_LONGEST_STEP = 1.0
_FARTHEST = 30.0
_DRIFT = 3.0  # An estimate that the data do not determine is at a limit if it lies this far from the start.
_FLAT = 1e-2
_PRECISION = 1e-4


class LostError(Exception):
    """The search for the best values of the other coordinates failed."""


class Held(NamedTuple):
    """The best point with the combination held at `place`, its fall from the maximum, and the slopes of both."""

    place: float
    theta: np.ndarray
    fall: float
    slope: float
    tangent: np.ndarray | float = 0.0


class _Slice:
    """A surface on the plane through `origin` that `axes` span."""

    def __init__(self, surface: Penalised, origin: np.ndarray, axes: np.ndarray) -> None:
        self._surface, self._origin, self._axes = surface, origin, axes
        self._seen: dict[bytes, Point] = {}

    def behind(self, point: Point) -> Point:
        """The surface's own point behind one of the plane's."""
        return self._seen[point.theta.tobytes()]

    def lift(self, position: np.ndarray) -> np.ndarray:
        return self._origin + self._axes @ position

    def widen(self, point: Point) -> None:
        self._surface.widen(point._replace(theta=self.lift(point.theta)))

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        point = self._surface(self.lift(theta), curvature)
        axes = self._axes
        self._seen[theta.tobytes()] = point
        hessian = None if point.hessian is None else axes.T @ point.hessian @ axes
        return point._replace(theta=theta, gradient=point.gradient @ axes, hessian=hessian)


class Profile:
    """The profile of `row` · θ. A *place* is that divided by `scale`: a distance in the search coordinates.

    `error` is the combination's standard error, infinite if the estimate lies on a flat stretch.
    """

    def __init__(self, fit: Fit, row: np.ndarray, error: float) -> None:
        state = state_of(fit)
        self._fit = fit
        problem = state.problem
        self._best = position_of(problem, state.estimate)
        self._start = next(starts(problem))
        self.scale = float(np.linalg.norm(row))
        self._along = np.pad(row, (0, len(self._best) - len(row))) / self.scale
        self._across = np.linalg.svd(self._along[None])[2][1:].T
        self._error = error / self.scale
        self.peak = float(self._along @ self._best)
        self._known = [] if np.isinf(error) else [Held(self.peak, self._best, 0.0, 0.0, self._first_tangent())]
        self._surface: Penalised | None = None

    def _first_tangent(self) -> np.ndarray:
        """The regression of the coordinates on the combination."""
        state = state_of(self._fit)
        root = root_of(state.problem, state.estimate)
        return root @ (self._along @ root) / max(self._error, 1e-12) ** 2

    @property
    def gain(self) -> float:
        """How much higher than the fit's the likelihood was anywhere on the way."""
        return max(0.0, -min((held.fall for held in self._known), default=0))

    def at(self, place: float) -> Held:
        """Search from the nearest point found so far, and afresh if a coordinate may be stuck at its limit."""
        nearest = sorted(self._known, key=lambda held: abs(held.place - place))[:1]
        found: list[Held] = []
        for guess in (*(self._guess(held, place) for held in nearest), self._start):
            try:
                held, firm = self._search(place, guess)
            except LostError:
                continue
            found.append(held)
            if firm:
                break
        if not found:
            raise LostError
        self._known.append(min(found, key=lambda held: held.fall))
        return self._known[-1]

    def _guess(self, held: Held, place: float) -> np.ndarray:
        """Follow the tangent, unless that leads far and to a worse point, where N might need a vast range."""
        move = (place - held.place) * held.tangent
        if self._surface is None or np.linalg.norm(move) < 2 * _LONGEST_STEP:
            return held.theta + move
        still = held.theta + (place - held.place) * self._along
        followed = still + self._across @ (move @ self._across)
        with jax.enable_x64(True):
            better = self._surface(followed, False).value < self._surface(still, False).value
        return followed if better else still

    def _search(self, place: float, guess: np.ndarray) -> tuple[Held, bool]:
        state = state_of(self._fit)
        problem = state.problem
        origin = place * self._along
        try:
            with jax.enable_x64(True):
                if self._surface is None:
                    inner = surface_for(problem, guess, state.estimate.quadrature)
                    self._surface = penalised(problem, inner, self._start)
                plane = _Slice(self._surface, origin, self._across)
                end, converged, *_ = minimise(plane, guess @ self._across)
        except TooWideError:
            raise LostError from None
        theta, value, gradient, hessian, *_ = plane.behind(end)
        if not converged or end.hessian is None:
            raise LostError
        fall = value - float(self._surface.ridge_penalty.penalty(theta)) + self._fit.loglik
        held = Held(place, theta, fall, float(gradient @ self._along))
        if np.linalg.eigvalsh(end.hessian).min(initial=1) < _FLAT:
            return held, False
        tangent = -self._across @ np.linalg.solve(end.hessian, self._along @ hessian @ self._across)
        return held._replace(tangent=tangent), True

    def inside(self, fall: float) -> Held:
        """A point within `fall` of the maximum: the estimate, or if that is at a limit, the first on the way to it."""
        if np.isfinite(self._error):
            return self._known[0]
        begin = float(self._along @ self._start)
        for place in np.linspace(begin, self.peak, int(abs(self.peak - begin) / _LONGEST_STEP) + 2)[:-1]:
            if (held := self.at(place)).fall < fall:
                return held
        self._known.append(Held(self.peak, self._best, 0.0, 0.0))
        return self._known[-1]

    def limit(self, fall: float, side: int, farthest: float = _FARTHEST) -> float:
        """The place on this side (−1 or 1) where the profile has fallen by `fall`; infinite if it never does."""
        if np.isinf(self._error) and side * (self.peak - self._along @ self._start) > _DRIFT:
            return side * np.inf
        first = last = self.inside(fall)
        step = min(np.sqrt(2 * fall) * self._error, _LONGEST_STEP)
        while (held := self.at(last.place + side * step)).fall < fall - _PRECISION:
            gone = abs(held.place - first.place)
            slope = side * held.slope
            # Towards a limit the profile levels off exponentially, so what is left to fall is about its slope.
            level = gone > _DRIFT and slope < side * last.slope + 1e-6 and held.fall + 10 * abs(slope) < fall
            if level or gone > farthest:
                return side * np.inf
            last = held
            step = min((fall - held.fall) / max(slope, 1e-12), _LONGEST_STEP)
        return self._crossing(last, held, fall)

    def _crossing(self, within: Held, beyond: Held, fall: float) -> float:
        """Newton's method on the square root of the fall, which is nearly linear, kept within its bracket."""
        held = beyond
        while abs(held.fall - fall) > _PRECISION and abs(within.place - beyond.place) > 1e-9:
            root = np.sqrt(max(held.fall, 0))
            low, high = sorted((within.place, beyond.place))
            place = held.place - 2 * root * (root - np.sqrt(fall)) / (held.slope or np.inf)
            margin = 1e-3 * (high - low)
            held = self.at(place if low + margin < place < high - margin else (low + high) / 2)
            within, beyond = (held, beyond) if held.fall < fall else (within, held)
        return held.place

    def interval(self, fall: float) -> tuple[float, float]:
        """The limits of `row` · θ. One that could not be found is NaN."""
        limits = []
        for side in (-1, 1):
            try:
                limits.append(self.scale * self.limit(fall, side))
            except LostError:
                limits.append(np.nan)
        return limits[0], limits[1]
