"""Design matrices for units that took no part in the fit."""

import numpy as np
import pandas as pd

from nmix_jax.data.formula.encoding import Encoding
from nmix_jax.errors import InputError


def apply_where_possible(encoding: Encoding, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and offset. A unit that cannot be encoded, such as one with a new factor level, is NaN."""
    try:
        matrix, offset = encoding.apply(frame)
    except InputError:
        return _apply_by_halves(encoding, frame)
    finite = np.isfinite(matrix).all(1) & np.isfinite(offset)
    return np.where(finite[:, None], matrix, np.nan), np.where(finite, offset, np.nan)


def _apply_by_halves(encoding: Encoding, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Find the units at fault by bisecting the distinct rows."""
    if len(frame) == 1:
        return np.full((1, len(encoding.terms)), np.nan), np.full(1, np.nan)
    columns = frame[list(encoding.columns)]
    which = columns.groupby(list(encoding.columns), dropna=False, observed=True).ngroup().to_numpy()
    distinct = columns.take(np.unique(which, return_index=True)[1])
    halves = [half for half in np.array_split(np.arange(len(distinct)), 2) if len(half)]
    matrices, offsets = zip(*(apply_where_possible(encoding, distinct.take(half)) for half in halves), strict=True)
    return np.concatenate(matrices)[which], np.concatenate(offsets)[which]
