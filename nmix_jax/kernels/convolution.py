"""The distribution of a sum of two counts, for many sites at once, as a JAX primitive.

The sum is one tight loop, and so is its transpose. Left to derive that transpose, JAX would store every term.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Masses = Float[Array, "*sites nodes"]

_CHUNK = 8

_convolve = Primitive("nmix_convolve")


def add_counts(p: Masses, q: Masses) -> Masses:
    """Σ_j q[j] p[n − j] for n < K, where K is a multiple of 8. Every term is positive, so tails stay accurate.

    Cost: K² multiply-adds and O(K) memory for each site, in every derivative too.
    """
    return _convolve.bind(p, q)


def _evaluate(p: Masses, q: Masses) -> Masses:
    size = p.shape[-1]

    def lowered(rows: Array) -> Array:
        return jnp.pad(rows, ((_CHUNK, 0), (0, 0)))

    def add_chunk(_: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, window, weights = carried
        total = sum((weights[j] * window[_CHUNK - j :][:size] for j in range(_CHUNK)), total)
        return total, lowered(window[:size]), jnp.roll(weights, -_CHUNK, 0)

    # XLA vectorises over the sites only if they come last, no slice is dynamic, and a loop keeps the transposes out.
    first, second = (x.reshape(-1, size).T for x in (p, q))
    total, _, _ = jax.lax.fori_loop(0, size // _CHUNK, add_chunk, (jnp.zeros_like(first), lowered(first), second))
    return total.T.reshape(p.shape)


def _correlate(cotangent: Masses, other: Masses) -> Masses:
    return add_counts(cotangent[..., ::-1], other)[..., ::-1]


def _batched(arguments: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    leading = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes, strict=True))
    return add_counts(*jnp.broadcast_arrays(*leading)), 0


def _shape(p: jax.core.ShapedArray, q: jax.core.ShapedArray) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(p.shape, p.dtype)


_convolve.def_impl(jax.jit(_evaluate))
_convolve.def_abstract_eval(_shape)
mlir.register_lowering(_convolve, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defbilinear(_convolve, lambda back, p, q: _correlate(back, q), lambda back, p, q: _correlate(back, p))
batching.primitive_batchers[_convolve] = _batched
