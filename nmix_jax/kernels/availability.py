"""The probability of a season's counts given a superpopulation M, of which N ~ Binomial(M, φ) are available.

If the counts have probability qᴺ Σ_m c_m N!/(N − m)! given N, as in `k_free`, then given M they have

    rᴹ Σ_m c_m zᵐ M!/(M − m)!,    where r = 1 − φ + φq and z = φq/r.

That is a polynomial in M, so there is no sum over N. Other observation models need `log_over_available`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real

from nmix_jax.kernels import k_free
from nmix_jax.kernels.special import IMPOSSIBLE, log_factorial, log_rising, log_sum_exp, softplus

_PAST_M = 8
"""Terms with m > M vanish at whole M. Between whole numbers they keep the sum smooth, and this many suffice."""


class Polynomials(NamedTuple):
    """Each unit's first m and log c_m, and the ratios c_(m+1)/c_m, which are 0 after its last term."""

    first: Float[Array | np.ndarray, " units"]
    log_coefficient: Float[Array | np.ndarray, " units"]
    ratios: Float[Array | np.ndarray, "terms units"]


def polynomials(counts: Real[np.ndarray, " rows"], unit: Int[np.ndarray, " rows"], units: int) -> Polynomials:
    """Expand Π C(N, count) for each unit, once, in NumPy. The number of terms is a power of two, at least 32."""
    owner, first, tiles = map(np.asarray, k_free.expand(counts, unit, units))
    lowest = first[np.searchsorted(owner, np.arange(units))]
    term = (first - lowest[owner]).astype(int) + np.arange(k_free.TILE)[:, None]
    log_c = np.full((max(1 << int(term.max()).bit_length(), 32) + 1, units), IMPOSSIBLE)
    log_c[term, owner] = tiles
    return Polynomials(lowest, log_c[0].copy(), np.exp(np.diff(log_c, axis=0)) * (log_c[1:] > IMPOSSIBLE))


def thin(
    logit_available: Float[Array, " units"], log_miss: Float[Array, " units"]
) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
    """log r, the chance that a member escapes the season, and log z, that it was available if it did. Cost: O(1)."""
    log_available = -softplus(-logit_available)
    found = -jnp.exp(log_available) * jnp.expm1(log_miss)
    few = found < 0.5
    directly = softplus(logit_available + log_miss) - softplus(logit_available)
    log_escape = jnp.where(few, jnp.log1p(-jnp.where(few, found, 0)), directly)
    return log_escape, -softplus(-logit_available - log_miss)


def log_polynomial(
    terms: Polynomials, log_z: Float[Array, " units"], m: Float[Array, "units nodes"]
) -> Float[Array, "units nodes"]:
    """log Σ_k c_k zᵏ m!/(m − k)!, for constant real m ≥ `terms.first`.

    Cost: a few multiplications for each node and each term of the longest polynomial, whatever the derivative.
    """
    first = jnp.asarray(terms.first)[:, None]
    leading = terms.log_coefficient[:, None] + first * log_z[:, None] + log_rising(m - first + 1, first)
    return leading + _cumulants(0, jnp.asarray(terms.ratios), m - first, log_z)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cumulants(order: int, ratios: Array, spare: Array, log_z: Array) -> tuple[Array, ...]:
    """The log of the sum over its first term, and its derivatives by log z: the cumulants of the term's number."""
    stride = 8 if spare.dtype == jnp.float64 else 1  # So many factors cannot overflow between rescalings.
    steps = ratios * jnp.exp(log_z)

    def advance(chunk: Array, state: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        term, sums, log_scale = state
        for offset, step in enumerate(jax.lax.dynamic_slice_in_dim(steps, chunk * stride, stride)):
            k = (chunk * stride + offset).astype(spare.dtype)
            term *= step[:, None] * jnp.where(spare - k > -_PAST_M, spare - k, 0)
            sums = [total + term * (k + 1) ** power for power, total in enumerate(sums)]
        return term / sums[0], [total / sums[0] for total in sums], log_scale + jnp.log(jnp.abs(sums[0]))

    ones, zeros = jnp.ones_like(spare), jnp.zeros_like(spare)
    chunks = -(-(ratios > 0).any(1).sum() // stride)
    _, moments, log_sum = jax.lax.fori_loop(0, chunks, advance, (ones, [ones] + [zeros] * order, zeros))
    found = [log_sum]
    for n in range(1, order + 1):
        found.append(moments[n] - sum(math.comb(n - 1, j - 1) * found[j] * moments[n - j] for j in range(1, n)))
    return tuple(found)


@_cumulants.defjvp  # type: ignore[arg-type]
def _cumulants_jvp(
    order: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], ...]:
    found = _cumulants(order + 1, *primals)
    return found[:-1], tuple(slope * tangents[2][:, None] for slope in found[1:])


def log_over_available(
    log_given_n: Float[Array, "units size"], logit_available: Float[Array, " units"]
) -> Float[Array, "units size"]:
    """log Σ_N Binomial(N; M, φ) f(N) for M = 0..size − 1, from log f at the same values. Cost: size² terms a unit."""
    n = jnp.arange(log_given_n.shape[1], dtype=log_given_n.dtype)
    table = log_factorial(n)
    away = n[:, None] - n
    ways = jnp.where(away >= 0, table[:, None] - table - table[jnp.abs(away).astype(int)], IMPOSSIBLE)
    present = log_given_n - n * softplus(-logit_available)[:, None]
    return log_sum_exp(ways + present[:, None] - away * softplus(logit_available)[:, None, None])
