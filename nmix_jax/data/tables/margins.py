"""Rows of a matrix of counts that are worked out from its other rows: sums, subtotals and maxima."""

import numpy as np
from numpy.typing import NDArray

_LEAST_TELLING_SUM = 10
"""Smaller counts can add up by chance."""
_LEAST_TELLING_CELLS = 24
"""The same for the cells that go into subtotals, which have many more chances."""
_NEGLIGIBLE_CHANCE = 1e-6


def adds_up(counts: NDArray[np.float64], row: int) -> bool:
    """Whether `row` is the sum of all the others."""
    return bool((2 * np.nan_to_num(counts[row]) == np.nansum(counts, 0)).all())


def summing_row(counts: NDArray[np.float64]) -> int | None:
    """The row that is the sum of the others, if that is too much for a coincidence."""
    sums = np.nansum(counts, 1)
    row = int(sums.argmax())
    parts = np.count_nonzero(sums) - 1
    cells = np.count_nonzero(counts[row] > 0)
    telling = parts >= 2 and parts * cells >= 6 and sums[row] >= _LEAST_TELLING_SUM
    return row if telling and adds_up(counts, row) else None


def subtotal_row(counts: NDArray[np.float64]) -> int | None:
    """The first of the rows that each sum a run of rows beside them, if those runs hold most of the table."""
    filled = np.nan_to_num(counts)
    sums = filled.sum(1)
    for order in (np.arange(len(sums)), np.arange(len(sums))[::-1]):
        rows, parts = _sums_of_rows_above(filled[order])
        rows = order[rows]
        rest = np.delete(sums, rows)
        rest = rest[rest != sums[rows].sum()] if len(rows) > 1 else rest  # A grand total is not among the parts.
        cells = parts @ np.count_nonzero(filled[rows], axis=1)
        if cells >= _LEAST_TELLING_CELLS and sums[rows].sum() >= 0.8 * rest.sum():
            return int(rows.min())
    return None


def _sums_of_rows_above(counts: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows that are the sum of a run that ends just above them, and how many of its rows are not all 0."""
    sums = counts.sum(1)
    above = counts.cumsum(0) - counts
    running = above.sum(1)
    start = np.searchsorted(running, running - sums)
    occupied = np.cumsum(sums > 0) - (sums > 0)
    parts = occupied - occupied[start]
    found = (above - above[start] == counts).all(1) & (parts >= 2) & (np.count_nonzero(counts, axis=1) >= 2)
    return np.flatnonzero(found), parts[found]


def stale_total_row(counts: NDArray[np.float64]) -> int | None:
    """A row at either end that is near the sum of many others in every column, as a total is after corrections."""
    filled = np.nan_to_num(counts)
    sums = filled.sum(1)
    row = int(sums.argmax())
    if 0 < row < len(sums) - 3 or np.count_nonzero(sums) < 20 or np.count_nonzero(filled[row]) < 2:
        return None
    others = filled.sum(0) - filled[row]
    dwarfs = sums[row] >= 5 * np.delete(sums, row).max()
    return row if dwarfs and (np.abs(filled[row] - others) <= 0.2 * others).all() else None


def maximum_row(counts: NDArray[np.float64]) -> int | None:
    """The row that is the largest of the others in every column, if rows in random order would hardly ever be."""
    known = ~np.isnan(counts)
    top = counts == np.fmax.reduce(counts, 0)
    used = known.sum(0) > 1
    if len(counts) < 3 or (top.sum(0)[used] < 2).any():
        return None
    always = np.flatnonzero(top[:, used].all(1))
    log_chance = np.log(top.sum(0)[used] / known.sum(0)[used]).sum()
    return int(always[0]) if len(always) == 1 and log_chance < np.log(_NEGLIGIBLE_CHANCE) else None
