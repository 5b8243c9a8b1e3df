"""A block's likelihood joined to its design matrices: the argument of every compiled function."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.inference.objective.coordinates import Coordinates
from nmix_jax.models.blocks import Block, Likelihood
from nmix_jax.models.parameter import Eta

HYPERPARAMETERS = "hyperparameters of the integrated effects"
"""The entry of `eta` for any coordinates after the coefficients'. They describe effects that a block integrates out."""


class Lookup(NamedTuple):
    """Adds Σ_j matrix[unit, j] · effects[first[unit] + j] to a parameter. A unit whose `first` is −1 gets nothing."""

    parameter: str
    first: np.ndarray
    matrix: np.ndarray


def effect_lookups(design: Design) -> list[Lookup]:
    """For the design's random effects, laid end to end."""
    starts = {name: places[0, 0] for name, places in design.covariance.places.items()}
    lookups = []
    for name, random in design.effects.items():
        first = random.first_effects(starts[name])
        if isinstance(random.matrix, np.ndarray):
            lookups.append(Lookup(random.parameter, first, random.matrix))
            continue
        columns, weights = random.entries()
        lookups += [Lookup(random.parameter, first + columns[:, j], weights[:, [j]]) for j in range(columns.shape[1])]
    return lookups


class Inputs(eqx.Module):
    """Data are passed to compiled code in one of these, never closed over, so that new data reuse the code.

    Attributes:
        likelihood: The block's likelihood.
        columns: For each parameter, its design matrix, with the axis of coordinates first.
        offsets: For each parameter.
        lookups: For each parameter, the (positions, weights) of each effect that is added to it.
        real: Which of the block's sites are not padding.
        names: The parameters, in the order of θ.
    """

    likelihood: Likelihood
    columns: tuple[ArrayLike, ...]
    offsets: tuple[ArrayLike, ...]
    lookups: tuple[list[tuple[ArrayLike, ArrayLike]], ...]
    real: Any
    names: tuple[str, ...] = eqx.field(static=True)

    def eta(self, theta: Float[Array, " coordinates"], effects: Array | None = None) -> dict[str, Array]:
        eta = {}
        start = 0
        for name, columns, offset, lookups in zip(self.names, self.columns, self.offsets, self.lookups, strict=True):
            width = jnp.shape(columns)[0]
            eta[name] = jnp.tensordot(theta[start : start + width], columns, 1) + offset
            for positions, weights in lookups:
                eta[name] += weights * jnp.asarray(effects).at[positions].get(mode="clip", wrap_negative_indices=False)
            start += width
        return eta | {HYPERPARAMETERS: theta[start:]} if len(theta) > start else eta

    def at(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        """Each site's log-likelihood; 0 for padding."""
        return jnp.where(self.real, self.likelihood(eta, probe), 0)


def block_inputs(
    design: Design, blocks: Sequence[Block], coordinates: Coordinates | None, lookups: Sequence[Lookup] = ()
) -> list[Inputs]:
    """Inputs for each block. θ is in `coordinates`, or with none is the user's coefficients end to end."""
    matrices = []
    offsets = []
    for name, predictor in design.predictors.items():
        matrix = predictor.matrix.T
        offset = predictor.offset
        if coordinates is not None:
            span = coordinates.spans[name]
            offset = offset + coordinates.shift[span] @ matrix
            matrix = coordinates.basis[span, coordinates.free[name]].T @ matrix
        matrices.append([block.gather(design, name, matrix) for block in blocks])
        offsets.append([block.gather(design, name, offset) for block in blocks])
    by_column: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {name: [] for name in design.predictors}
    for name, first, matrix in lookups:
        for j, weights in enumerate(matrix.T * (first >= 0)):
            by_column[name].append((np.maximum(first + j, 0).astype(np.int32), weights))
    return [
        Inputs(
            likelihood=block.likelihood,
            columns=tuple(by_block[number] for by_block in matrices),
            offsets=tuple(by_block[number] for by_block in offsets),
            lookups=tuple(
                [(block.gather(design, name, at), block.gather(design, name, weights)) for at, weights in columns]
                for name, columns in by_column.items()
            ),
            real=block.sites >= 0,
            names=tuple(design.predictors),
        )
        for number, block in enumerate(blocks)
    ]
