"""NUTS on an emulator of a costly likelihood, corrected so that the draws are from the exact posterior.

A few transitions on the emulator make one proposal. They are reversible, so accepting it with the change in the
ratio of the exact likelihood to the emulated one leaves the posterior invariant.
A draw then costs one exact value, where plain NUTS takes ten or more gradients.
"""

import functools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.inference.bayes.emulator import Emulator, plausible_drop
from nmix_jax.inference.bayes.narrowest import NarrowestRange
from nmix_jax.inference.bayes.nuts import Nuts, Settings, State
from nmix_jax.inference.bayes.target import Frame
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.progress import Progress
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.truncation import Tolerance

MOST_COORDINATES = 30

_TRANSITIONS = 6  # For each proposal.
_SETTLING = 10  # The corrected draws that are discarded.
_HEAT = 1.4  # Training points come from the posterior to the power of 1 over this, so as to cover its tails.
_MOST_EQUATIONS = 3600
_UNDERRATED = 5.0  # An error in the log-likelihood at a draw.
_TRIALS = 20  # The new points that each emulator is tested on.
_GOOD = 0.04  # A mean absolute error at them that ends the training.
_USABLE = 0.8  # One that will do once there are enough points.


class Emulated(eqx.Module):
    """The posterior with an emulator for its likelihood, to the power of 1 / `heat`."""

    frame: Frame
    emulator: Emulator
    heat: Float[np.ndarray | Array, ""]

    def potential(self, z: Array) -> Array:
        theta, _, _, log_prior = self.frame(z)
        return -(log_prior + self.emulator(theta)) / self.heat


@quick_jit
def _theta(frame: Frame, z: Array) -> Array:
    return frame(z)[0]


_predict = quick_jit(Emulator.__call__)


def _nuts(frame: Frame, emulator: Emulator, heat: float, settings: Settings) -> Nuts:
    """Steps on the emulator cost next to nothing, so they are short and well tuned."""
    tuning = Settings(max(settings.warmup, 200), max(settings.target_accept, 0.95))
    return Nuts(jax.device_put(Emulated(frame, emulator, np.asarray(heat))), tuning)


def train(
    frame: Frame, narrowest: NarrowestRange, settings: Settings, draws: int, rng: np.random.Generator
) -> Emulator | None:
    """Refit to ever more points, each round's drawn from the last round's posterior. None if it stays too rough.

    The more `draws` it is to serve, the more points it repays.
    """
    size = frame.size
    most_points = min(_MOST_EQUATIONS // (size + 1), 40 * size)
    enough = min(max(16 * size, draws // 10), most_points)
    floor = -np.inf

    def evaluated(zs: np.ndarray) -> list[Point]:
        points = []
        for z in zs:
            points.append(narrowest.point(np.asarray(_theta(frame, z)), Tolerance.TRAINING, floor))
            progress.advance()
        return points

    with Progress("Learning the likelihood", enough + _TRIALS, "point") as progress:
        found = evaluated(np.zeros((1, size)))
        floor = -found[0].value - 2 * plausible_drop(size)
        found += evaluated(0.7 * rng.normal(size=(2 * size + 6, size)))
        while len(finite := [point for point in found[:most_points] if point.finite]) > size + 1:
            thetas = np.array([point.theta for point in finite])
            values = np.array([point.value for point in finite])
            gradients = np.array([point.gradient for point in finite])
            try:
                emulator = Emulator.through(thetas, -values, -gradients, most_points)
            except np.linalg.LinAlgError:  # The points do not span the coordinates.
                break
            count = max(min(len(found) // 2, enough - len(found)), _TRIALS)
            zs = _wander(_nuts(frame, emulator, _HEAT, settings), count, rng)
            trials = evaluated(zs[:_TRIALS])
            error = _mean_error(emulator, trials)
            if error < _GOOD or (len(found) >= enough and error < _USABLE):
                return emulator
            if len(found) >= most_points:
                break
            found += trials + evaluated(zs[_TRIALS:])
    return None


def _wander(nuts: Nuts, count: int, rng: np.random.Generator) -> np.ndarray:
    """Nearly independent draws of z."""
    state = nuts.tuned(np.zeros(nuts.size), rng.integers(0, 2**32, 2, np.uint32))
    zs = []
    for _ in range(count):
        state, rows = nuts.advance(state, _TRANSITIONS)
        zs.append(rows[-1, : nuts.size])
    return np.array(zs)


def _mean_error(emulator: Emulator, points: list[Point]) -> float:
    """A far point is seldom visited without the heat, so none counts for more than 3."""
    errors = np.array([float(_predict(emulator, point.theta)) + point.value for point in points])
    return float(np.fmin(np.abs(errors), 3).mean())


class Corrected:
    """A kernel for `run_chains`. Its state is that of NUTS, then the current draw's error and the share it missed."""

    warmup = _SETTLING
    statistics = (*Nuts.statistics, "emulator_error", "missed")

    def __init__(
        self,
        frame: Frame,
        emulator: Emulator,
        settings: Settings,
        exact: Callable[[np.ndarray], tuple[float, float]],
        alone: bool,
    ) -> None:
        self.alone = alone
        self.size = frame.size
        self._nuts = _nuts(frame, emulator, 1.0, settings)
        self._exact = exact
        self._theta = functools.partial(_theta, jax.device_put(frame))
        self._predict = functools.partial(_predict, jax.device_put(emulator))

    def _error(self, z: np.ndarray) -> np.ndarray:
        """The emulated log-likelihood less the exact one, and the share that the exact one missed."""
        theta = np.asarray(self._theta(z))
        value, missed = self._exact(theta)
        return np.array([np.nan_to_num(float(self._predict(theta)) - value, nan=np.inf, posinf=np.inf), missed])

    def begin(self, z: np.ndarray, key: np.ndarray) -> State:
        state, rows = self._nuts.advance(self._nuts.tuned(z, key), 1)
        return [*state, np.append(rows[-1], self._error(rows[-1, : self.size]))]

    def advance(self, state: State, steps: int) -> tuple[State, np.ndarray]:
        *state, current = state
        rows = []
        for _ in range(steps):
            moved, path = self._nuts.advance(state, _TRANSITIONS)
            error = self._error(path[-1, : self.size])
            # The last part of the state is its random key, which moves on whether the chain does or not.
            if error[0] <= current[-2] + np.random.default_rng(moved[-1]).exponential():
                state = moved
                current = np.append(path[-1], error)
            else:
                state = [*state[:-1], moved[-1]]
            rows.append(current)
        table = np.array(rows)
        table[:, self.size + self.statistics.index("lp")] -= table[:, -2]
        return [*state, current], table


def emulator_doubts(statistics: Mapping[str, np.ndarray]) -> list[str]:
    """A chain seldom reaches a place that the emulator underrates, so even one such draw hints at more."""
    errors = statistics.get("emulator_error", np.zeros(1))
    doubt = (
        "The emulator that proposed the draws badly underrates part of the posterior, which the chains may have "
        "visited too seldom. Take more draws, or use emulate=False."
    )
    return [doubt] if np.median(errors) - errors.min() > _UNDERRATED else []
