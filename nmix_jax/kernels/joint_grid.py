"""Steps on a joint grid of N, with an axis for each state. The square matrix of a full step is never formed.

Below there are C states and about K nodes on each axis. Matrices have a leading axis of sites, or of length 1
when all sites share them. Each product takes an axis from one end of the array and puts it back at the other,
which needs no transposed copy.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Sizes = tuple[int, ...]
Matrices = Sequence[Float[Array, "#sites _before _after"]]
SitesFirst = Float[Array, "sites *nodes"]
SitesLast = Float[Array, "*nodes sites"]


def sites_to_back(message: SitesFirst, matrices: Matrices) -> SitesLast:
    """Multiply each axis by its matrix. Cost: C · K^(C + 1) for each site."""
    for done, matrix in enumerate(reversed(matrices)):
        if len(matrix) == 1:
            message = jnp.tensordot(matrix[0], message, (0, -1))
        else:
            product = jnp.einsum("sab,s...a->sb...", matrix, jnp.moveaxis(message, done, 0))
            message = jnp.moveaxis(product, 0, done + 1)
    return message


def sites_to_front(message: SitesLast, matrices: Matrices) -> SitesFirst:
    """The same, in the other direction."""
    for done, matrix in enumerate(matrices):
        if len(matrix) == 1:
            message = jnp.tensordot(message, matrix[0], (0, 0))
        else:
            product = jnp.einsum("sa...,sab->s...b", jnp.moveaxis(message, -1 - done, 0), matrix)
            message = jnp.moveaxis(product, 0, -2 - done)
    return message


def exchange_shape(sizes: Sizes) -> tuple[int, int]:
    """How many totals the grid holds, and how many nodes it has without its longest axis, which a total implies."""
    return sum(sizes) - len(sizes) + 1, math.prod(sizes) // max(sizes)


def exchange_matrices(moves: Float[Array, "sites states states"], sizes: Sizes) -> Float[Array, "sites n rest rest"]:
    """For each total n, P(a → b) when each of n animals goes from state i to state j with probability moves[i, j].

    The row of a is that of a with one animal fewer, convolved with that animal's move. Every term is positive.
    Cost: C² · K^(2C − 1).
    """
    totals, width = exchange_shape(sizes)
    implied = int(np.argmax(sizes))
    others = [state for state in range(len(sizes)) if state != implied]
    box = [sizes[state] for state in others]
    nodes = np.indices(box).reshape(len(box), width)
    first = (nodes > 0).argmax(0)
    strides = np.array([math.prod(box[i + 1 :]) for i in range(len(box))])
    # The animal taken away is in the implied state, unless the row has none there.
    none_implied = np.arange(1, totals)[:, None] == nodes.sum(0)
    sources = np.where(none_implied, np.take(others, first), implied)
    parents = np.arange(width) - none_implied * strides[first]

    def add_animal(fewer: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, chances = given
        rows = fewer[:, parent].reshape(-1, width, *box)
        more = rows * chances[:, :, implied]
        for axis, state in enumerate(others, 2):
            shift = [(1, -1, 0) if i == axis else (0, 0, 0) for i in range(rows.ndim)]
            more += jax.lax.pad(rows, jnp.zeros((), rows.dtype), shift) * chances[:, :, state]
        more = more.reshape(fewer.shape)
        return more, more

    chances = jnp.einsum("nri,sij->nsrj", np.eye(len(sizes), dtype=moves.dtype)[sources], moves)
    empty = jnp.zeros((len(moves), width, width), moves.dtype).at[:, 0, 0].set(1)
    later = jax.lax.scan(add_animal, empty, (parents, chances.reshape(*chances.shape, *[1] * len(box))))[1]
    return jnp.concatenate([empty[None], later]).swapaxes(0, 1)


def exchange(message: SitesLast, matrices: Float[Array, "#sites n rest rest"]) -> SitesLast:
    """Move animals between states by `exchange_matrices`. Cost: C · K^(2C − 1) for each site."""
    implied = int(np.argmax(message.shape[:-1]))
    others = range(message.ndim - 2)
    message = jnp.moveaxis(message, implied, -2)
    for axis in others:
        message = jnp.moveaxis(_skew(jnp.moveaxis(message, axis, -3)), -3, axis)
    by_total = message.reshape(-1, *message.shape[-2:])
    if len(matrices) == 1:
        by_total = jnp.einsum("nab,ans->bns", matrices[0], by_total)
    else:
        by_total = jnp.einsum("snab,ans->bns", matrices, by_total)
    message = by_total.reshape(message.shape)
    for axis in others:
        message = jnp.moveaxis(_unskew(jnp.moveaxis(message, axis, -3)), -3, axis)
    return jnp.moveaxis(message, -2, implied)


def _lengthen(x: Array, extra: int) -> Array:
    return jnp.pad(x, [*[(0, 0)] * (x.ndim - 2), (0, extra), (0, 0)])


def _skew(x: Array) -> Array:
    """x[..., i, z, :] at [..., i, i + z, :]."""
    *batch, rows, size, sites = x.shape
    flat = _lengthen(x, rows).reshape(*batch, -1, sites)
    return flat[..., :-rows, :].reshape(*batch, rows, size + rows - 1, sites)


def _unskew(x: Array) -> Array:
    """The inverse of `_skew`."""
    *batch, rows, size, sites = x.shape
    flat = _lengthen(x.reshape(*batch, -1, sites), rows)
    return flat.reshape(*batch, rows, size + 1, sites)[..., : size - rows + 1, :]
