"""The unmarkedFrames whose response is not one matrix of counts. Covariates here have a value for each cell."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nmix_jax.data.read.robjects import RValue
from nmix_jax.data.tables.cells import TypedColumn


def _matrix(value: RValue) -> np.ndarray:
    return np.column_stack([column.to_numpy(float, na_value=np.nan) for column in value.columns()])


def _columns(counts: np.ndarray) -> list[pd.Series]:
    return [pd.Series(own, pd.RangeIndex(1, len(own) + 1), name=f"y[, {at}]") for at, own in enumerate(counts.T, 1)]


def margin_columns(
    slots: Mapping[str, RValue], seasons: int
) -> tuple[list[pd.Series], list[str], dict[str, TypedColumn]]:
    """An unmarkedFrameGDR's counts by band and then by interval in each season, their categories, and their lengths."""
    bands, intervals = (_matrix(slots[name]) for name in ("yDistance", "yRemoval"))
    bands, intervals = (counts.reshape(len(counts), seasons, -1) for counts in (bands, intervals))
    labels = [
        f"{kind} {at + 1}" for kind, own in (("band", bands), ("interval", intervals)) for at in range(own.shape[2])
    ]
    lengths = np.append(np.full(bands.shape[2], np.nan), slots["period.lengths"].cells().to_numpy(float))
    counts = np.concatenate([bands, intervals], 2).reshape(len(bands), -1)
    return _columns(counts), labels, {"period_length": np.tile(lengths, len(bands) * seasons)}


def time_columns(slots: Mapping[str, RValue]) -> tuple[list[pd.Series], dict[str, TypedColumn]]:
    """Whether each visit of an unmarkedFrameOccuTTD found anything, which it did not if its time is its duration."""
    times, durations = (_matrix(slots[name]) for name in ("y", "surveyLength"))
    found = np.where(np.isnan(times + durations), np.nan, times < durations)
    return _columns(found), {"time": times.ravel(), "duration": durations.ravel()}
