"""Step rules for the search.

Its two optax transformations take the keyword `radius`, the longest step allowed. The search itself is a Python loop
around the compiled likelihood: compiling the loop too would cost more than the whole of a small fit.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

_SADDLE = -1e-3


class Quadratic(NamedTuple):
    """A surface's principal axes at a point, with the slope and the stiffness along each, and its least curvature.

    Stiffness is the size of the curvature, or the least that rounding lets be seen. Any leading axes are over
    separate searches.
    """

    axes: np.ndarray
    slopes: np.ndarray
    stiffness: np.ndarray
    least: np.ndarray

    @classmethod
    def of(cls, gradient: np.ndarray, hessian: np.ndarray) -> "Quadratic":
        curvatures, axes = np.linalg.eigh(hessian)
        sizes = np.abs(curvatures)
        stiffness = np.maximum(sizes, 1e-14 * sizes.max(-1, keepdims=True, initial=1e4))
        return cls(axes, (gradient[..., None, :] @ axes)[..., 0, :], stiffness, curvatures.min(-1, initial=1))

    def settled(self, tolerance: Any) -> tuple[np.ndarray, np.ndarray]:
        """Whether there is nothing left to gain, and whether the least curvature can be trusted as well.

        On a curved, level ridge that curvature is as large as the gradient, and only further steps show it to be 0.
        """
        squares = self.slopes**2
        settled = ((squares / self.stiffness).sum(-1) < tolerance) & (self.least > _SADDLE)
        return settled, np.sqrt(squares.sum(-1)) < np.maximum(1e-3 * self.least, 1e-7)

    def step(self, radius: Any) -> np.ndarray:
        """Newton's, with negative curvature reflected, and damped until it is within `radius`."""
        stiffness, radius = self.stiffness, np.asarray(radius)[..., None]
        while (long := (length := _length(step := self.slopes / stiffness)) > 1.05 * radius).any():
            # Newton's method on 1 / length, which is nearly linear in the damping (Moré and Sorensen 1983).
            rate = (step**2 / stiffness).sum(-1, keepdims=True)
            stiffness = stiffness + long * (length / radius - 1) * length**2 / np.where(long, rate, 1)
        if (saddle := self.least[..., None] < _SADDLE).any():  # There, no slope may show the way down.
            step[..., :1] = np.where(saddle & (length < 1e-3 * radius), radius, step[..., :1])
        return -(self.axes @ step[..., None])[..., 0]


def _length(step: np.ndarray) -> np.ndarray:
    return np.sqrt((step**2).sum(-1, keepdims=True))


def stride(step: np.ndarray, previous: np.ndarray, radius: Any) -> np.ndarray:
    """Towards a limit, the likelihood levels off exponentially and Newton's steps are all alike. Take three at once."""
    length = _length(step)
    alike = (length > 0.3) & (length < 0.9 * np.asarray(radius)[..., None]) & (_length(step - previous) < 0.05 * length)
    return step * (1 + 2 * alike)


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's step, from the keyword `local`."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        return extra["local"].step(extra["radius"]), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


_memory = optax.scale_by_lbfgs(memory_size=30)
_remember = jax.jit(_memory.update)


def limited_memory() -> optax.GradientTransformationExtraArgs:
    """The L-BFGS step, for when there are too many coefficients to form a Hessian at every step."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        direction, state = _remember(gradient, state, params)
        step = -np.asarray(direction)
        return step * min(1, extra["radius"] / max(np.linalg.norm(step), 1e-300)), state

    return optax.GradientTransformationExtraArgs(_memory.init, update)
