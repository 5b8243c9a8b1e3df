"""Find columns of a design matrix that the others determine, whatever their units."""

import numpy as np

# A column is redundant when what the earlier ones leave of it is this small a share of its variation,
VARIATION_TOLERANCE = 1e-7
# or so small a share of its size that it is rounding error.
ROUNDING_TOLERANCE = 1e-12
_BLOCK_ROWS = 4096


def dependent_columns(matrix: np.ndarray) -> list[int]:
    """The first redundant column of a finite `matrix`, preceded by those that determine it; else empty.

    Costs one cross-product for a well-conditioned matrix, and a blockwise QR decomposition otherwise.
    """
    if not matrix.shape[1] or _clearly_independent(matrix):
        return []
    width = matrix.shape[1]
    peak = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    peak[peak == 0] = 1
    mean = matrix.mean(axis=0) / peak
    triangle = np.zeros((width, width))
    variation = np.zeros(width)
    for start in range(0, len(matrix), _BLOCK_ROWS):
        block = matrix[start : start + _BLOCK_ROWS] / peak
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
        variation += np.square(block - mean).sum(axis=0)
    size = np.linalg.norm(triangle, axis=0)
    limit = np.maximum(VARIATION_TOLERANCE * np.sqrt(variation), ROUNDING_TOLERANCE * size)
    redundant = np.flatnonzero(np.abs(triangle.diagonal()) <= limit)
    if not redundant.size:
        return []
    last = int(redundant[0])
    # Leaving out earlier column j would leave |weights[j]| / |inverse[j]| more of the last unexplained.
    inverse = np.linalg.inv(triangle[:last, :last])
    weights = inverse @ triangle[:last, last]
    needed = np.abs(weights) > limit[last] * np.linalg.norm(inverse, axis=1)
    if last and size[last] and not needed.any():  # earlier columns so alike that any one can be spared
        needed = np.abs(weights) * size[:last] > limit[last]
    return [*np.flatnonzero(needed).tolist(), last]


def _clearly_independent(matrix: np.ndarray) -> bool:
    """A quick test on the cross-product, which squares the condition number and so can only say yes."""
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix
        size = np.sqrt(gram.diagonal())
        gram = gram / size / size[:, None]
    return bool(np.isfinite(gram).all() and size.min() > 1e-100 and np.linalg.eigvalsh(gram)[0] > 1e-9)
