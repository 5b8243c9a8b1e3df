"""The knots of a field, and how a surveyed place that is not one takes its value from those around it."""

import numpy as np

from nmix_jax.data.design.matern import JITTER, correlation

_NEIGHBOURS = 10
_REFERENCE_RANGE = 8
"""In spacings of the knots. The weights of near neighbours hardly depend on the range, once it is a few spacings."""
_CHUNK = 2**14


def spread_knots(points: np.ndarray, most: int, chosen: np.ndarray | None = None) -> np.ndarray:
    """Up to `most` of these distinct points: all if it can, and else each the farthest from those before it.

    Any that were `chosen` already count as knots, and are not returned.
    """
    if len(points) <= most:
        return points
    gaps = np.full(len(points), np.inf) if chosen is None else nearest(chosen, points, 1)[0][:, 0] ** 2
    axes = np.ascontiguousarray(points.T)
    taken = []
    for _ in range(most):
        taken.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.square(axes - points[taken[-1], :, None]).sum(0))
    return points[np.sort(taken)]


def nearest(knots: np.ndarray, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances to each point's nearest knots, and their positions. Both are shaped (points, count)."""
    from scipy.spatial import KDTree

    return KDTree(knots).query(points, list(range(1, count + 1)))


def spacing(points: np.ndarray) -> float:
    """The median distance from one of these distinct points to its nearest other."""
    return float(np.median(nearest(points, points, 2)[0][:, 1]))


def local_weights(knots: np.ndarray, points: np.ndarray, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the positions of a few knots and weights that add up to 1, by ordinary kriging."""
    gaps, positions = nearest(knots, points, min(_NEIGHBOURS, len(knots)))
    if not gaps[:, 0].any():
        return positions[:, :1], np.ones((len(points), 1))
    log_range = float(np.log(_REFERENCE_RANGE * spacing(knots)))
    count = positions.shape[1]
    weights = np.empty(positions.shape)
    for part in (slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK)):
        around = knots[positions[part]]
        system = np.ones((len(around), count + 1, count + 1))
        between = np.linalg.norm(around[:, :, None] - around[:, None], axis=-1)
        system[:, :-1, :-1] = correlation(between, nu, log_range) + JITTER * np.eye(count)
        system[:, -1, -1] = 0
        right = np.column_stack([correlation(gaps[part], nu, log_range), np.ones(len(around))])
        weights[part] = np.linalg.solve(system, right[..., None])[:, :-1, 0]
    weights[gaps[:, 0] == 0] = np.eye(count)[0]
    return positions, weights
