"""How often each count occurs, against how often the model expects it."""

from itertools import pairwise

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit.reference import Reference
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results.result import Result

_CLASSES = 15


def count_frequencies(fit: Result, seed: Seed = None) -> pd.DataFrame:
    """The observed and expected number of counts of each size, at a fit's estimates or a posterior's means.

    A row covers the counts from its label up to the next row's, and the last row all that are larger, so both
    columns add up to the number of counts. The labels step by 1 unless a count is 200 or more.
    """
    return frequency_table(Reference(require_result(fit), generator(seed)))


def frequency_table(reference: Reference) -> pd.DataFrame:
    columns = {"observed": reference.tally(reference.design.counts), "expected": reference.frequencies}
    table = pd.DataFrame(columns, pd.Index(reference.edges, name="count"))
    return table if table["expected"].iloc[-1] > 0 else table.iloc[:-1]


def in_few_classes(frequencies: pd.DataFrame) -> pd.DataFrame:
    """For printing: classes just wide enough to hold nine tenths of the counts, then one for any that are left."""
    observed = frequencies["observed"].to_numpy()
    edges = frequencies.index
    width = int(np.searchsorted(observed.cumsum(), 0.9 * observed.sum())) // _CLASSES + 1
    lows = edges[::width][: _CLASSES + 1]
    labels = [f"{low}" if high == low + 1 else f"{low}-{high - 1}" for low, high in pairwise(lows)]
    merged = frequencies.groupby(np.minimum(np.arange(len(edges)) // width, _CLASSES)).sum()
    return merged.set_axis([*labels, f"{lows[-1]}+"])
