"""Gamma-function ratios that keep their precision when the arguments are huge.

Abundance runs to 1e9 along the detection ridge and dispersion to infinity at the Poisson limit. There a
difference of two `gammaln` values has no digits left, so each ratio is built from Stirling's series with
the large parts cancelled by hand. Every function broadcasts its arguments, and costs O(1) an element.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nmix_jax.kernels.reuse import stored

ArrayT = TypeVar("ArrayT", Array, np.ndarray)
"""For what is computed in NumPy to plan or simulate, and in JAX within a likelihood."""

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
IMPOSSIBLE = -1e30
"""The log-probability of padding. Unlike −inf, it leaves no NaN in a derivative."""

_SHIFT = 8  # Γ(x) is found from Γ(x + 8), for which the series below is good to 1e-15.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _real(x: ArrayLike) -> Array:
    return jnp.asarray(x) * 1.0


def _remainder(x: Array, order: int) -> Array:
    """The `order`-th derivative of log Γ(x) − [(x − ½) log z − z + ½ log 2π], where z = x + 8.

    It is of size 1/x^(order + 1). One formula serves every x > 0, with two divisions and no branch, since each
    further division costs a compiled kernel.
    """
    u = 1 / (x + _SHIFT)
    series = jnp.zeros_like(u)
    for k, coefficient in reversed(list(enumerate(_SERIES))):
        series = series * u**2 + coefficient * math.prod(-(2 * k + 1 + j) for j in range(order))
    # The Taylor coefficients in ε of Π_j (x + j + ε z) / z give Σ_j [z / (x + j)]^order, by Newton's identities.
    taylor = [jnp.ones_like(u)] + [jnp.zeros_like(u)] * order
    for j in range(_SHIFT):
        taylor = [c * ((x + j) * u) + (taylor[i - 1] if i else 0) for i, c in enumerate(taylor)]
    if order == 0:
        return series * u - jnp.log(taylor[0])
    symmetric = [c * (1 / taylor[0]) for c in taylor]
    powers: list[Array] = []
    for k in range(1, order + 1):
        lower = sum((-1) ** (i - 1) * symmetric[i] * powers[k - i - 1] for i in range(1, k))
        powers.append(lower + (-1) ** (k - 1) * k * symmetric[k])
    return (series * u + (-1) ** order * math.factorial(order - 1) * (powers[-1] - _SHIFT)) * u**order


def _rising_derivative(a: Array, n: Array, order: int) -> Array:
    """The `order`-th derivative of `log_rising` by a. Each has a closed form, so that Hessians compile small."""
    near, far = 1 / (a + _SHIFT), 1 / (a + n + _SHIFT)

    def gap(power: int) -> Array:
        """far^power − near^power, without cancellation."""
        return -n * sum(near ** (i + 1) * far ** (power - i) for i in range(power))

    if order == 0:
        leading = (a - 0.5) * jnp.log1p(n * near) - n * jnp.log(far) - n
    else:
        first = jnp.log1p(n * near) if order == 1 else math.factorial(order - 2) * gap(order - 1)
        sign = 1 if order == 1 else (-1) ** order
        weight = (-1) ** order * math.factorial(order - 1) * (_SHIFT + 0.5)
        leading = first * sign + weight * gap(order)
    # At n = 0 the two remainders are equal, but fused arithmetic need not round them alike.
    return jnp.where(n == 0, 0, leading + _remainder(a + n, order) - stored(_remainder(a, order)))


_rising = jax.custom_jvp(jax.jit(_rising_derivative, static_argnums=2), nondiff_argnums=(2,))
_rising.defjvp(lambda order, at, along: (_rising(*at, order), _rising(*at, order + 1) * along[0]))


def log_rising(a: ArrayLike, n: ArrayLike, derivative: int = 0) -> Array:
    """log[Γ(a + n) / Γ(a)] = log[a (a + 1) ... (a + n − 1)] or its derivative by a, for a > 0 and constant n ≥ 0."""
    return _rising(_real(a), _real(n), derivative)


def log_factorial_excess(n: ArrayLike) -> Array:
    """log n! − [n log(n + 9) − (n + 9)]: the part of log n! that stays small."""
    return 0.5 * jnp.log(_real(n) + 1 + _SHIFT) + HALF_LOG_TWO_PI + _remainder(_real(n) + 1, 0)


def log_factorial(n: ArrayLike) -> Array:
    """log n!, for real n > −1."""
    z = _real(n) + 1 + _SHIFT
    return n * jnp.log(z) - z + log_factorial_excess(n)


def log_choose(n: ArrayLike, k: ArrayLike) -> Array:
    """log C(n, k), for real n ≥ k ≥ 0."""
    return log_rising(_real(n) - k + 1, k) - stored(log_factorial(k))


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
