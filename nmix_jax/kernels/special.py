"""Gamma-function ratios that keep their precision when the arguments are huge.

Abundance runs to 1e9 along the detection ridge and dispersion to infinity at the Poisson limit. There a
difference of two `gammaln` values has no digits left, so each ratio is built from Stirling's series with
the large parts cancelled by hand.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
IMPOSSIBLE = -1e30
"""The log-probability of padding. Unlike −inf, it leaves no NaN in a derivative."""

_SHIFT = 8  # From here on, the series below is good to 1e-15.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _remainder_derivative(x: Array, order: int) -> Array:
    """The `order`-th derivative of `stirling_remainder`, each in closed form so that compiled Hessians stay small."""
    small = x < _SHIFT
    low = jnp.minimum(x, _SHIFT)
    inverse = 1 / jnp.where(small, x + _SHIFT, x)
    series = jnp.zeros_like(inverse)
    for k, coefficient in reversed(list(enumerate(_SERIES))):
        series = series * inverse**2 + coefficient * math.prod(-(2 * k + 1 + j) for j in range(order))
    high = low + _SHIFT
    if order == 0:
        product = math.prod(low + j for j in range(1, _SHIFT))
        shift = (high - 0.5) * jnp.log(high) - (low + 0.5) * jnp.log(low) - _SHIFT - jnp.log(product)
    elif order == 1:
        shift = jnp.log(high / low) - 0.5 / high + 0.5 / low - sum(1 / (low + j) for j in range(_SHIFT))
    else:
        ends = [(1 / z) ** (order - 1) * (1 / (order - 1) + 0.5 / z) for z in (high, low)]
        steps = sum((1 / (low + j)) ** order for j in range(_SHIFT))
        shift = (-1) ** order * math.factorial(order - 1) * (ends[0] - ends[1] + steps)
    return series * inverse ** (order + 1) + jnp.where(small, shift, 0)


_derivative = jax.custom_jvp(jax.jit(_remainder_derivative, static_argnums=1), nondiff_argnums=(1,))
_derivative.defjvp(lambda order, x, dx: (_derivative(x[0], order), _derivative(x[0], order + 1) * dx[0]))


def stirling_remainder(x: Array) -> Array:
    """log Γ(x) less Stirling's (x − ½) log x − x + ½ log 2π, for x > 0."""
    return _derivative(x, 0)


def _real(x: ArrayLike) -> Array:
    return jnp.asarray(x) * 1.0


def log_factorial(n: ArrayLike) -> Array:
    """log n!, for real n > −1."""
    x = _real(n) + 1
    return (x - 0.5) * jnp.log(x) - x + HALF_LOG_TWO_PI + stirling_remainder(x)


def log_rising_ratio(a: ArrayLike, n: ArrayLike) -> Array:
    """log[Γ(a + n) / (Γ(a) aⁿ)], for a > 0 and n ≥ 0. It tends to 0 as a grows."""
    a, n = _real(a), _real(n)
    return (a + n - 0.5) * jnp.log1p(n / a) - n + stirling_remainder(a + n) - stirling_remainder(a)


def log_rising(a: ArrayLike, n: ArrayLike) -> Array:
    """log[Γ(a + n) / Γ(a)] = log[a (a + 1) ... (a + n − 1)]."""
    return log_rising_ratio(a, n) + n * jnp.log(a)


def log_choose(n: ArrayLike, k: ArrayLike) -> Array:
    """log C(n, k), for real n ≥ k ≥ 0."""
    return log_rising(_real(n) - k + 1, k) - log_factorial(k)


def softplus(x: ArrayLike) -> Array:
    """log(1 + eˣ), so that log p = −softplus(−logit p) and log(1 − p) = −softplus(logit p)."""
    return _softplus(_real(x))


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


_softplus.defjvp(lambda x, dx: (_softplus(x[0]), jax.nn.sigmoid(x[0]) * dx[0]))


def log_sum_exp(terms: Array, axis: int = -1) -> Array:
    """log Σ exp(terms) for finite terms. Cheaper to differentiate than the general function."""
    top = jax.lax.stop_gradient(terms.max(axis, keepdims=True))
    return jnp.log(jnp.exp(terms - top).sum(axis)) + top.squeeze(axis)
