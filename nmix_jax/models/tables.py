"""The average of several distributions of N, each on its own values."""

from collections.abc import Iterable

import numpy as np

from nmix_jax.models.blocks import Distribution

_CELLS = 1024
_REACH = 40  # In standard deviations. Chebyshev's inequality leaves under 0.1% beyond.


def mixed_table(
    parts: Iterable[tuple[np.ndarray, Distribution]], mean: np.ndarray, variance: np.ndarray
) -> Distribution:
    """The sum of weighted tables, one at a time, on cells that suit the mixture's own mean and variance.

    Each weight broadcasts against the mean. The cells are single numbers at first, and widen if the range is long.
    """
    sd = np.sqrt(np.maximum(np.nan_to_num(variance), 0)) + 0.25
    low = np.maximum(np.floor(np.nan_to_num(mean) - _REACH / 4 * sd), 0)
    length = np.ceil(np.nan_to_num(mean) + _REACH * sd - low) + 1
    k = np.arange(min(length.max(), _CELLS) + 1)
    edges = low[..., None] + k + np.round(np.maximum(length - k[-1], 0)[..., None] * (k / k[-1]) ** 3) - 0.5
    below = np.zeros(edges.shape)
    for weight, table in parts:
        below += np.where(weight[..., None] > 0, weight[..., None] * _cumulative(table, edges), 0)
    # The first and last cells take the tails.
    below[..., 0] = 0
    below[..., -1] = 1
    return Distribution((edges[..., :-1] + edges[..., 1:]) / 2, np.maximum(np.diff(below), 0), np.diff(edges))


def _cumulative(table: Distribution, points: np.ndarray) -> np.ndarray:
    """P(N < point), with each value's probability spread evenly over its width."""
    n, probability = np.broadcast_arrays(table.n, np.nan_to_num(table.probability))
    cumulative = probability.cumsum(-1)
    shape = (-1, 2 * n.shape[-1])
    knots = np.stack([n - table.width / 2, n + table.width / 2], -1).reshape(shape)
    heights = np.stack([cumulative - probability, cumulative], -1).reshape(shape)
    rows = zip(points.reshape(len(knots), -1), np.maximum.accumulate(knots, -1), heights, strict=True)
    return np.reshape([np.interp(*row) for row in rows], points.shape)
