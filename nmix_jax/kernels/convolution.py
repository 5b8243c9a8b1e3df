"""The distribution of a sum of two counts, for many sites at once, as a JAX primitive.

The sum is one fused loop, and so is its transpose. Left to derive that transpose, JAX would write out every term.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Masses = Float[Array, "*sites nodes"]

_UNROLLED = 64
_CHUNK = 8

_convolve = Primitive("nmix_convolve")


def add_counts(p: Masses, q: Masses) -> Masses:
    """Σ_j q[j] p[n − j] for n < K, where K is a multiple of 8. Every term is positive, so tails stay accurate.

    Cost: K² multiply-adds and O(K) memory for each site, in every derivative too.
    """
    return _convolve.bind(p, q)


def _evaluate(p: Masses, q: Masses) -> Masses:
    size = p.shape[-1]
    padded, weights = jnp.pad(p.reshape(-1, size).T, ((size, 0), (0, 0))), q.reshape(-1, size).T

    def terms(window: Array, weights: Array) -> Array:
        shifts = len(weights)
        return sum((weights[j] * window[shifts - j :][:size] for j in range(1, shifts)), weights[0] * window[shifts:])

    def add_chunk(number: Array, total: Array) -> Array:
        window = jax.lax.dynamic_slice_in_dim(padded, size - _CHUNK * (number + 1), size + _CHUNK)
        return total + terms(window, jax.lax.dynamic_slice_in_dim(weights, _CHUNK * number, _CHUNK))

    if size <= _UNROLLED:
        return terms(padded, weights).T.reshape(p.shape)
    return jax.lax.fori_loop(0, size // _CHUNK, add_chunk, jnp.zeros_like(weights)).T.reshape(p.shape)


def _correlate(cotangent: Masses, other: Masses) -> Masses:
    return add_counts(cotangent[..., ::-1], other)[..., ::-1]


def _batched(arguments: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    leading = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes, strict=True))
    return add_counts(*jnp.broadcast_arrays(*leading)), 0


def _shape(p: Any, q: Any) -> Any:
    return jax.core.ShapedArray(p.shape, p.dtype)


_convolve.def_impl(jax.jit(_evaluate))
_convolve.def_abstract_eval(_shape)
mlir.register_lowering(_convolve, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defbilinear(_convolve, lambda back, p, q: _correlate(back, q), lambda back, p, q: _correlate(back, p))
batching.primitive_batchers[_convolve] = _batched
