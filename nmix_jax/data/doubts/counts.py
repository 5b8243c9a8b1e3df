"""Counts that are not counts, and zeros that were never written down."""

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.doubts import zeros
from nmix_jax.data.survey import Survey

_NINES = [10**digits - less for digits in range(3, 9) for less in (1, 2)]
_CODES = [99, *_NINES, 88, 888, 8888, 777, 7777, 255, 32767, 65535]
"""What people write for a visit that was not made."""
_LEAST_STRAY = 50
_MOST_NAMED = 3


def stray_counts(design: Design) -> list[str]:
    """Name the cells that hold a code such as 999, or a slip of the hand, among much smaller counts."""
    counts = design.counts
    if counts.max() < _LEAST_STRAY:
        return []
    stray = _codes(counts)
    stray[~stray] = _outliers(counts[~stray], design.site[~stray])
    if not stray.any():
        return []
    found = np.flatnonzero(stray)
    one_of_each = found[np.unique(counts[found], return_index=True)[1]][::-1]
    named = list(dict.fromkeys([*one_of_each[:_MOST_NAMED], *found[:_MOST_NAMED]]))[:_MOST_NAMED]
    cells = "; ".join(f"{counts[at]:.0f} at {design.survey.place(design.rows[at])}" for at in named)
    more = f"; and {len(found) - len(named):,} more" if len(found) > len(named) else ""
    subject = "A count stands" if len(found) == 1 else "Some counts stand"
    return [
        f"{subject} far apart from the rest, whose median is {np.median(counts[~stray]):g}: {cells}{more}. That can "
        "dominate the estimates and slow the fit. Correct any typing error. If it is a code for a visit not made, "
        "empty the cell, or read the file with missing=."
    ]


def _codes(counts: np.ndarray) -> np.ndarray:
    """A code is far above the typical count, and outnumbers the counts within a factor of two of it."""
    suspect = np.isin(counts, _CODES)
    others = counts[~suspect]
    if not len(others):
        return np.zeros_like(suspect)
    typical = np.median(others)
    for code, copies in zip(*np.unique(counts[suspect], return_counts=True), strict=True):
        similar = np.count_nonzero((others > code / 2) & (others < 2 * code))
        if similar >= copies or code < 5 * typical:
            suspect[counts == code] = False
    return suspect


def _outliers(counts: np.ndarray, site: np.ndarray) -> np.ndarray:
    """The few counts that leap above all the rest, unless their own site has other counts as large.

    A leap is tenfold. It is fourfold to the largest count if that recurs, as a code does and a flock does not,
    and otherwise eightfold to that count.
    """
    distinct, copies = np.unique(counts, return_counts=True)
    leaps = (distinct[1:] >= _LEAST_STRAY) & (distinct[1:] > 10 * distinct[:-1])
    if len(distinct) > 1 and distinct[-1] >= _LEAST_STRAY:
        ratio = 4 if copies[-1] >= 5 else 8
        leaps[-1] |= distinct[-1] > ratio * distinct[-2]
    if leaps.any():
        large = counts > distinct[:-1][leaps][0]
        if large.mean() <= 0.05:
            sites_by_value = np.unique([site[large], counts[large]], axis=1)[0].astype(np.intp)
            crowded = np.bincount(sites_by_value, minlength=site.max() + 1) > 1
            return large & ~crowded[site]
    return np.zeros(len(counts), bool)


def unwritten_zeros(survey: Survey) -> list[str]:
    """Notice a survey, or a part of one, whose small counts show that it should have zeros that it lacks."""
    if not (survey.counts == 0).any():
        return zeros.none_written(survey)
    return zeros.too_few(survey) or zeros.no_empty_sites(survey) or zeros.partly_written(survey)
