"""A block's likelihood joined to its design matrices: the argument of every compiled function."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design import Design
from nmix_jax.inference.coordinates import Coordinates
from nmix_jax.models.blocks import Block, Likelihood
from nmix_jax.models.parameter import Eta


class Inputs(eqx.Module):
    """Data are passed to compiled code in one of these, never closed over, so that new data reuse the code.

    Attributes:
        likelihood: The block's likelihood.
        columns: For each parameter, its design matrix, with the axis of coordinates first.
        offsets: For each parameter.
        real: Which of the block's sites are not padding.
        names: The parameters, in the order of θ.
    """

    likelihood: Likelihood
    columns: tuple[ArrayLike, ...]
    offsets: tuple[ArrayLike, ...]
    real: ArrayLike
    names: tuple[str, ...] = eqx.field(static=True)

    def eta(self, theta: Float[Array, " coordinates"]) -> dict[str, Array]:
        eta, start = {}, 0
        for name, columns, offset in zip(self.names, self.columns, self.offsets, strict=True):
            width = jnp.shape(columns)[0]
            eta[name] = jnp.tensordot(theta[start : start + width], columns, 1) + offset
            start += width
        return eta

    def at(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        """Each site's log-likelihood; 0 for padding."""
        return jnp.where(self.real, self.likelihood(eta, probe), 0)


def block_inputs(design: Design, blocks: Sequence[Block], coordinates: Coordinates | None) -> list[Inputs]:
    """Inputs for each block. θ is in `coordinates`, or with none is the user's coefficients end to end."""
    columns: list[list[np.ndarray]] = [[] for _ in blocks]
    offsets: list[list[np.ndarray]] = [[] for _ in blocks]
    for name, predictor in design.predictors.items():
        matrix, offset = predictor.matrix.T, predictor.offset
        if coordinates is not None:
            span = coordinates.spans[name]
            offset = offset + coordinates.shift[span] @ matrix
            matrix = coordinates.basis[span, coordinates.free[name]].T @ matrix
        for number, block in enumerate(blocks):
            columns[number].append(block.gather(design, name, matrix))
            offsets[number].append(block.gather(design, name, offset))
    return [
        Inputs(block.likelihood, tuple(matrices), tuple(shifts), block.sites >= 0, tuple(design.predictors))
        for block, matrices, shifts in zip(blocks, columns, offsets, strict=True)
    ]
