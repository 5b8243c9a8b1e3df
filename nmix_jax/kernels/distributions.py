"""Log-probabilities of counts, with parameters on their link scales.

Each broadcasts its arguments, costs O(1) an element, and accepts real counts, which lets a sum over N step
between whole numbers.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nmix_jax.kernels.special import (
    HALF_LOG_TWO_PI,
    log_choose,
    log_factorial,
    log_rising,
    log_rising_ratio,
    softplus,
    stirling_remainder,
)


def log_poisson(n: ArrayLike, log_mean: ArrayLike) -> Array:
    """n log λ − λ − log n!, in Loader's saddle-point form, which stays accurate at λ = 1e9."""
    log_mean = jnp.asarray(log_mean)
    fixed = jax.lax.stop_gradient(log_mean)
    x, mean = jnp.asarray(n) + 1.0, jnp.exp(fixed)
    near = jnp.abs(x - mean) < 0.5 * mean
    log_ratio = jnp.where(near, jnp.log1p((x - mean) / jnp.where(near, mean, 1)), jnp.log(x) - fixed)
    value = x - mean - (x - 1) * log_ratio - 0.5 * jnp.log(x) - HALF_LOG_TWO_PI - stirling_remainder(x)
    # The two terms after `value` are zero. They carry every derivative, far more cheaply than it could.
    return value + n * (log_mean - fixed) - mean * jnp.expm1(log_mean - fixed)


def log_negbin(n: ArrayLike, log_mean: ArrayLike, log_size: ArrayLike) -> Array:
    """The negative binomial with mean λ and variance λ + λ²/α, where α is the size."""
    n, size, excess = jnp.asarray(n) * 1.0, jnp.exp(log_size), jnp.asarray(log_mean) - log_size
    near_poisson = log_rising_ratio(size, n) - log_factorial(n) + n * (log_mean - softplus(excess))
    # For n above α that form cancels badly. This one is the same number, arranged for large n.
    near_gamma = log_rising(n + 1, size) - jnp.log1p(n / size) - log_factorial(size) - n * softplus(-excess)
    return jnp.where(n < size, near_poisson, near_gamma) - size * softplus(excess)


def log_binomial(k: ArrayLike, n: ArrayLike, logit_p: ArrayLike) -> Array:
    """C(n, k) pᵏ (1 − p)ⁿ⁻ᵏ, for n ≥ k."""
    return log_choose(n, k) - k * softplus(-jnp.asarray(logit_p)) - (jnp.asarray(n) - k) * softplus(logit_p)


def log_betabinomial(k: ArrayLike, n: ArrayLike, logit_p: ArrayLike, log_precision: ArrayLike) -> Array:
    """The binomial whose p is Beta(ps, (1 − p)s), for n ≥ k. It tends to the binomial as s grows."""
    log_p, log_q = -softplus(-jnp.asarray(logit_p)), -softplus(logit_p)
    seen, missed = (jnp.exp(jnp.maximum(log_precision + share, -100)) for share in (log_p, log_q))
    unseen = jnp.asarray(n) - k
    # Γ(n − k + b) Γ(s) / (Γ(b) Γ(n + s)) is paired so that the large arguments meet: by a when that is the
    # smallest of the steps, and by n otherwise.
    by_shape = log_rising(missed, seen) - log_rising(unseen + missed, k + seen)
    by_count = (
        log_rising_ratio(missed, unseen)
        - log_rising_ratio(seen + missed, n)
        - unseen * jnp.log1p(seen / missed)
        - k * jnp.log(seen + missed)
    )
    return log_choose(n, k) + log_rising(seen, k) + jnp.where(seen < n, by_shape, by_count)
