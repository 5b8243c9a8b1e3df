"""Step rules for the search, as optax transformations.

Both take the keyword `radius`, the longest step allowed. The search itself is a Python loop around the
compiled likelihood: compiling the loop too would cost more than the whole of a small fit.
"""

from typing import Any

import jax
import numpy as np
import optax


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's step from the keyword `hessian`, with negative curvature reflected and a trust radius."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        curvatures, axes = np.linalg.eigh(extra["hessian"])
        slopes, radius = axes.T @ gradient, extra["radius"]
        stiffness, damping = np.maximum(np.abs(curvatures), flatness(curvatures)), 0.0
        while (length := np.linalg.norm(step := slopes / (stiffness + damping))) > 1.05 * radius:
            # Newton's method on 1 / length, which is nearly linear in the damping (Moré and Sorensen 1983).
            damping += (length / radius - 1) * length**2 / (step**2 / (stiffness + damping)).sum()
        if curvatures[0] < -1e-3 and length < 1e-3 * radius:  # A saddle: no slope shows the way down.
            step[0] = radius
        return -axes @ step, state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


def flatness(curvatures: np.ndarray) -> float:
    """The curvature below which rounding hides the true value."""
    return max(1e-10, 1e-14 * float(np.abs(curvatures).max(initial=0)))


_memory = optax.scale_by_lbfgs(memory_size=30)
_remember = jax.jit(_memory.update)


def limited_memory() -> optax.GradientTransformationExtraArgs:
    """The L-BFGS step, for when there are too many coefficients to form a Hessian at every step."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        direction, state = _remember(gradient, state, params)
        step = -np.asarray(direction)
        return step * min(1, extra["radius"] / max(np.linalg.norm(step), 1e-300)), state

    return optax.GradientTransformationExtraArgs(_memory.init, update)
