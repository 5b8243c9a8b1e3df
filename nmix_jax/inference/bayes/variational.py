"""Variational inference: the normal distribution closest to the posterior, found with optax.

It has a full covariance for the coefficients and spreads, and is independent across random effects given those.
Starting from the approximation at the mode, it needs about a tenth of the gradients of one NUTS chain.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from nmix_jax.inference.bayes.target import Target
from nmix_jax.inference.progress import Progress
from nmix_jax.models.compiling import quick_jit

_STEPS = 400
_CHECKS = 100
_optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.05, _STEPS, 0.02)), _STEPS)


def _place(guide: Any, noise: Array) -> Array:
    mean, log_scale, mixing = guide
    mixed = noise.at[: len(mixing)].add(jnp.tril(mixing, -1) @ noise[: len(mixing)])
    return mean + jnp.exp(log_scale) * mixed


def _log_guide(guide: Any, z: Array) -> Array:
    mean, log_scale, mixing = guide
    standard = (z - mean) * jnp.exp(-log_scale)
    head, tail = standard[: len(mixing)], standard[len(mixing) :]
    head = jax.scipy.linalg.solve_triangular(mixing, head, lower=True, unit_diagonal=True)
    return -0.5 * ((head**2).sum() + (tail**2).sum()) - log_scale.sum()


@quick_jit
def _improve(target: Target, guide: Any, state: Any, noise: Array) -> tuple[Any, Any, Array]:
    def loss(guide: Any) -> Array:
        # Holding the guide's own density still gives a gradient with no noise at a perfect fit (Roeder et al. 2017).
        z = _place(guide, noise)
        return target.potential(z) + _log_guide(jax.lax.stop_gradient(guide), z)

    value, gradient = jax.value_and_grad(loss)(guide)
    updates, state = _optimiser.update(gradient, state)
    return optax.apply_updates(guide, updates), state, value


_draw = quick_jit(jax.vmap(_place, (None, 0)))


def approximate(target: Target, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draws of z, and the spread of log(posterior / guide) over them, which is 0 for a perfect fit."""
    size, head, target = target.frame.size, len(target.frame.centre), target.placed()
    guide = (np.zeros(size), np.zeros(size), np.zeros((head, head)))
    state = _optimiser.init(guide)
    with Progress("Approximating", _STEPS) as progress:
        for _ in range(_STEPS):
            guide, state, _ = jax.block_until_ready(_improve(target, guide, state, rng.normal(size=size)))
            progress.advance()
    misfit = np.std([_improve(target, guide, state, noise)[2] for noise in rng.normal(size=(_CHECKS, size))])
    return np.asarray(_draw(guide, rng.normal(size=(draws, size)))), float(misfit)
