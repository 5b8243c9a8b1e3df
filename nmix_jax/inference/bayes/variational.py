"""Variational inference: the normal distribution closest to the posterior, found with optax.

It has a full covariance for the coefficients and hyperparameters, and is independent across random effects given those.
Starting from the approximation at the mode, it needs about a tenth of the gradients of one NUTS chain.
numpyro's autoguides lack the gradient estimator of `_improve`, and in as many steps leave errors several times larger.
"""

from typing import NamedTuple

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


class _Guide(NamedTuple):
    """z = mean + exp(log_scale) · L · noise, where L is the identity plus the strict lower triangle of `mixing`.

    `mixing` covers only the leading elements of z, which are not random effects.
    """

    mean: Array | np.ndarray
    log_scale: Array | np.ndarray
    mixing: Array | np.ndarray

    def place(self, noise: Array) -> Array:
        mixed = len(self.mixing)
        correlated = noise.at[:mixed].add(jnp.tril(self.mixing, -1) @ noise[:mixed])
        return self.mean + jnp.exp(self.log_scale) * correlated

    def log_density(self, z: Array) -> Array:
        """Up to a constant."""
        head, tail = jnp.split((z - self.mean) * jnp.exp(-self.log_scale), [len(self.mixing)])
        head = jax.scipy.linalg.solve_triangular(self.mixing, head, lower=True, unit_diagonal=True)
        return -0.5 * ((head**2).sum() + (tail**2).sum()) - self.log_scale.sum()


@quick_jit
def _improve(
    target: Target, guide: _Guide, state: optax.OptState, noise: Array
) -> tuple[_Guide, optax.OptState, Array]:
    def loss(guide: _Guide) -> Array:
        # Holding the guide's own density still gives a gradient with no noise at a perfect fit (Roeder et al. 2017).
        z = guide.place(noise)
        return target.potential(z) + jax.lax.stop_gradient(guide).log_density(z)

    value, gradient = jax.value_and_grad(loss)(guide)
    updates, state = _optimiser.update(gradient, state)
    return optax.apply_updates(guide, updates), state, value


_draw = quick_jit(jax.vmap(_Guide.place, (None, 0)))


def approximate(target: Target, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draws of z, and the standard deviation of log(posterior / guide) over them, which is 0 for a perfect fit."""
    target = target.placed()
    size = target.frame.size
    mixed = len(target.frame.centre)
    guide = _Guide(np.zeros(size), np.zeros(size), np.zeros((mixed, mixed)))
    state = _optimiser.init(guide)
    with Progress("Approximating", _STEPS) as progress:
        for _ in range(_STEPS):
            guide, state, _ = jax.block_until_ready(_improve(target, guide, state, rng.normal(size=size)))
            progress.advance()
    misfit = np.std([_improve(target, guide, state, noise)[2] for noise in rng.normal(size=(_CHECKS, size))])
    return np.asarray(_draw(guide, rng.normal(size=(draws, size)))), float(misfit)
