"""A search by the user's optax optimiser.

The surface is NumPy around compiled blocks, and may widen its range of N or call on other processes, so JAX cannot
trace it. An optimiser with a line search therefore runs uncompiled, and asks for values one at a time.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from nmix_jax.errors import InputError
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.inference.optimise.search import Metered, Outcome, Report, accurate
from nmix_jax.models.truncation import Tolerance, TooWideError

_MOST_EVALUATIONS = 2000
_PATIENCE = 100  # Evaluations without a gain.
_LEAST_GAIN = 1e-6
_LEVEL = 1e-3  # A gradient this small, over the root of the number of counts, is about that share of a standard error.
_FARTHEST = 30.0  # No likelihood is worth computing this far, on the link scale, from the best point so far.


@runtime_checkable
class Optimiser(Protocol):
    """An `optax.GradientTransformation`, described here so that optax need not be imported."""

    def init(self, params: PyTree) -> PyTree: ...

    def update(self, updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]: ...


def check_optimiser(optimiser: object) -> None:
    if isinstance(optimiser, type) or not isinstance(optimiser, Optimiser | None):
        hint = " Call it to make one." if callable(optimiser) else ""
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05) or optax.lbfgs(), not {optimiser!r}.{hint}"
        )


def minimise_with(
    optimiser: Optimiser, surface: Searchable, start: np.ndarray, n_counts: int, report: Report
) -> Outcome:
    """The point where the optimiser finds the gradient level, or else the lowest that it reached.

    It is given the surface divided by `n_counts`, so that a learning rate suits a survey of any size.
    """
    objective = _Objective(surface, start, n_counts)
    stepper = _Stepper(optimiser, start, objective.value)
    point = objective.best
    steps = 0
    with contextlib.suppress(TooWideError):
        while point.finite and not objective.hopeless:
            if objective.settled(point):
                return Outcome(point, True, steps)
            step = stepper.step(point.theta, point.value / n_counts, point.gradient / n_counts)
            point = objective.move_to(point.theta + step)
            steps += 1
            report(objective.best)
    return Outcome(objective.best, False, steps)


class _Stepper:
    """An optimiser and its state. Its update is compiled, unless it turns out to call `value_fn`."""

    def __init__(self, optimiser: Optimiser, start: np.ndarray, value_fn: Callable[[Array], Array]) -> None:
        import optax  # It is slow to import, and few fits need it.

        transformation = optax.with_extra_args_support(optimiser)

        def update(state: PyTree, theta: Array, value: Array, gradient: Array) -> tuple[Array, PyTree]:
            return transformation.update(gradient, state, theta, value=value, grad=gradient, value_fn=value_fn)

        self._update = jax.jit(update)
        self._uncompiled = False
        with _blaming_the_optimiser():
            self._state = transformation.init(jnp.asarray(start))

    def step(self, theta: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        arguments = (self._state, jnp.asarray(theta), jnp.asarray(value, float), jnp.asarray(gradient))
        with _blaming_the_optimiser():
            if not self._uncompiled:
                try:
                    step, self._state = self._update(*arguments)
                except jax.errors.JAXTypeError:  # A traced θ reached NumPy.
                    self._uncompiled = True
            if self._uncompiled:
                with jax.disable_jit():
                    step, self._state = self._update(*arguments)
            return np.asarray(step, float).reshape(theta.shape)


@contextlib.contextmanager
def _blaming_the_optimiser() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "optimizer could not take a step. It is given one array of parameters, their gradient, and the keywords "
            f"value, grad and value_fn. It raised {type(error).__name__}: {error}"
        ) from error


class _Objective:
    """A surface that is safe to ask about any θ, and remembers the best point moved to."""

    def __init__(self, surface: Searchable, start: np.ndarray, n_counts: int) -> None:
        self._surface = Metered(surface)
        self._n_counts = n_counts
        self._evaluations = 0
        self._last_gain = 0
        self.best = accurate(self._surface, self._surface(start, False), Tolerance.SEARCH)
        self._latest = self.best

    @property
    def hopeless(self) -> bool:
        return self._evaluations >= min(self._last_gain + _PATIENCE, _MOST_EVALUATIONS) or self._surface.exhausted

    def settled(self, point: Point) -> bool:
        """Whether the gradient is level, and not on some plateau above the best point."""
        level = np.linalg.norm(point.gradient) < _LEVEL * np.sqrt(self._n_counts)
        return bool(level and point.value <= self.best.value + 0.01)

    def value(self, theta: Array) -> Array:
        """The value for each count, whose first derivative JAX can take."""
        held = jax.lax.stop_gradient(theta)
        with jax.disable_jit(False):
            point = self._at(np.asarray(held))
        return (point.value + jnp.vdot(point.gradient, theta - held)) / self._n_counts

    def move_to(self, theta: np.ndarray) -> Point:
        """Only a better point earns a wider range of N, which a wild step could make very costly."""
        point = self._at(theta)
        if point.value < self.best.value:
            point = self._latest = accurate(self._surface, point, Tolerance.SEARCH)
            if point.value < self.best.value - _LEAST_GAIN:
                self._last_gain = self._evaluations
            self.best = point
        return point

    def _at(self, theta: np.ndarray) -> Point:
        """The value is infinite wherever it cannot be found, so that a line search turns back."""
        theta = current_group().agree(theta)  # Optimisers on different hardware need not round alike.
        self._evaluations += 1
        if np.array_equal(theta, self._latest.theta):  # A line search ends on a point that it has tried.
            return self._latest
        if np.abs(theta - self.best.theta).max() < _FARTHEST:
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                point = self._surface(theta, False)
                if point.finite:
                    self._latest = point
                    return point
        return Point(theta, np.inf, np.zeros_like(theta), None, ())
