"""Values to predict for that cannot be measurements of the kind that was fitted."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nmix_jax.data.design.predictor import Predictor
from nmix_jax.data.design.smooths import Smooth
from nmix_jax.data.tables.cells import is_number
from nmix_jax.data.tables.source import KEYS

_NO_DATA = [255, 32767, -32767, -32768, 65535, *(sign * (10**digits - 1) for sign in (1, -1) for digits in range(2, 8))]
"""What rasters and people write for a value that is not known."""
_ABSURD = 100
"""How many times the largest fitted value any other value must be."""


def absurd_values(predictors: Iterable[Predictor], newdata: pd.DataFrame) -> list[str]:
    """Name each covariate that has a no-data code, or a value of quite another size, outside its fitted range."""
    doubts = {}
    for predictor in predictors:
        for name in predictor.encoding.columns:
            if name in KEYS or name not in newdata.columns or newdata[name].ndim > 1:
                continue
            fitted = predictor.frame[name].take(predictor.used)
            if not (is_number(fitted) and is_number(newdata[name])):
                continue
            low, high = float(fitted.min()), float(fitted.max())
            values = newdata[name].to_numpy(float, na_value=np.nan)
            beyond = np.maximum(low - values, values - high)
            absurd = np.isin(values, _NO_DATA) & ((beyond > high - low) | ((values < 0) & (low >= 0)))
            in_terms = any(name in term for term in predictor.encoding.terms)
            # An offset, such as an area, may well be of another size.
            absurd |= beyond > (_ABSURD * max(abs(low), abs(high)) if in_terms else 1e30)
            if absurd.any():
                at = int(absurd.argmax())
                doubts[name] = (
                    f"Column {name!r} of newdata is far outside its fitted range, {low:g} to {high:g}, in "
                    f"{absurd.sum():,} of {len(values):,} rows, such as {values[at]:g} at index {newdata.index[at]}. "
                    "Results there mean nothing. If that is a code for no data, make those cells missing."
                )
    return list(doubts.values())


def outside_range(predictors: Iterable[Predictor], newdata: pd.DataFrame) -> pd.DataFrame:
    """For each numeric covariate of a term, whether each row lies outside the range that was fitted.

    Where a smooth has a curve for each level of a factor, that is the range of the row's own level.
    """
    flags: dict[str, np.ndarray] = {}

    def mark(name: str, fitted: pd.Series, rows: np.ndarray | bool = True) -> None:
        if name in newdata.columns and name not in KEYS and is_number(fitted):
            values = pd.to_numeric(newdata[name], errors="coerce").to_numpy(float, na_value=np.nan)
            flags[name] = flags.get(name, False) | (rows & ((values < fitted.min()) | (values > fitted.max())))

    for predictor in predictors:
        fitted = predictor.frame.take(predictor.used)
        in_terms = {part.head for term in predictor.encoding.formula.terms for node in term for part in node.walk()}
        for name in (name for name in predictor.encoding.columns if name in in_terms):
            mark(name, fitted[name])
        for term in (random.term for random in predictor.effects):
            if isinstance(term, Smooth) and term.by and set(term.by[0].columns) <= set(newdata.columns):
                for name in term.axes[0].columns:
                    mark(name, fitted[name][term.multiplier(fitted) != 0], np.nan_to_num(term.multiplier(newdata)) != 0)
    return pd.DataFrame(flags, newdata.index)
