"""Log-probabilities of counts, with parameters on their link scales.

Each broadcasts its arguments, costs O(1) an element, and accepts real counts, which lets a sum over N step
between whole numbers. Derivatives are with respect to the parameters; counts are constants.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nmix_jax.kernels.reuse import stored
from nmix_jax.kernels.special import log_choose, log_factorial, log_factorial_excess, log_rising, softplus


def log_poisson(n: ArrayLike, log_mean: ArrayLike) -> Array:
    """n log λ − λ − log n!, in Loader's saddle-point form, which stays accurate at λ = 1e9."""
    log_mean = jnp.asarray(log_mean)
    fixed = jax.lax.stop_gradient(log_mean)
    x = jnp.asarray(n) + 9.0
    mean = jnp.exp(fixed)
    near = jnp.abs(x - mean) < 0.5 * mean
    log_ratio = jnp.where(near, jnp.log1p((x - mean) / jnp.where(near, mean, 1)), jnp.log(x) - fixed)
    value = x - mean - n * log_ratio - log_factorial_excess(n)
    # The two terms after `value` are zero. They carry every derivative, far more cheaply than it could.
    return value + n * (log_mean - fixed) - mean * jnp.expm1(log_mean - fixed)


def log_negbin(n: ArrayLike, log_mean: ArrayLike, log_size: ArrayLike) -> Array:
    """The negative binomial with mean λ and variance λ + λ²/α, where α is the size."""
    n = jnp.asarray(n) * 1.0
    size = jnp.exp(log_size)
    log_odds = jnp.asarray(log_mean) - log_size
    # Two arrangements of log[Γ(n + α) / (Γ(α) n!)]. The second is for n far above α, where the first cancels
    # badly. It gives the value only; the first's derivatives are accurate everywhere.
    ways = log_rising(size, n) - log_factorial(n)
    fixed = jax.lax.stop_gradient(size)
    large = log_rising(n + 1, fixed) - jnp.log1p(n / fixed) - log_factorial(fixed)
    ways = jax.lax.stop_gradient(jnp.where(n < fixed, ways, large)) + (ways - jax.lax.stop_gradient(ways))
    return ways - n * softplus(-log_odds) - size * softplus(log_odds)


def log_binomial(k: ArrayLike, n: ArrayLike, logit_p: ArrayLike) -> Array:
    """C(n, k) pᵏ (1 − p)ⁿ⁻ᵏ, for n ≥ k."""
    return log_choose(n, k) - k * softplus(-jnp.asarray(logit_p)) - (jnp.asarray(n) - k) * softplus(logit_p)


def log_betabinomial(k: ArrayLike, n: ArrayLike, logit_p: ArrayLike, log_precision: ArrayLike) -> Array:
    """The binomial whose p is Beta(ps, (1 − p)s), for n ≥ k. It tends to the binomial as s grows."""
    seen, missed = _beta_shapes(logit_p, log_precision)
    rising = log_rising(seen, k) + log_rising(missed, jnp.asarray(n) - k) - log_rising(seen + missed, n)
    return log_choose(n, k) + rising


def log_betabinomial_step(k: ArrayLike, n: ArrayLike, logit_p: ArrayLike, log_precision: ArrayLike) -> Array:
    """`log_betabinomial` at n + 1 less that at n, which needs no gamma function."""
    seen, missed = _beta_shapes(logit_p, log_precision)
    return _log_step(*map(stored, (missed, seen + missed)), jnp.asarray(n) - k, jnp.asarray(n) * 1.0)


@jax.custom_jvp
def _log_step(missed: Array, precision: Array, unseen: Array, n: Array) -> Array:
    return jnp.log((missed + unseen) * (n + 1) / ((precision + n) * (unseen + 1)))


@_log_step.defjvp
def _log_step_derivative(at: tuple[Array, ...], along: tuple[Array, ...]) -> tuple[Array, Array]:
    missed, precision, unseen, n = at
    return _log_step(*at), along[0] / (missed + unseen) - along[1] / (precision + n)


def _beta_shapes(logit_p: ArrayLike, log_precision: ArrayLike) -> list[Array]:
    return [jnp.exp(jnp.maximum(log_precision - softplus(sign * jnp.asarray(logit_p)), -100)) for sign in (-1, 1)]
