"""Signs that zeros were left out of a survey: everywhere, in some season or visit, or at some sites."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import show

_REMEDY = (
    "An empty count or an absent row means not surveyed, so leaving zeros out inflates the estimates. Write 0 "
    "wherever a visit found nothing."
)
_LEAST_TELLING = 8
_MOST_LEVELS = 100


class _Tally(NamedTuple):
    """For each group of rows, how many counts were made, and how many are 0, 1 and 2.

    `gaps` is how many more there would be if the group were as full as the one with most rows.
    """

    made: np.ndarray
    gaps: np.ndarray
    zeros: np.ndarray
    ones: np.ndarray
    twos: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, group: np.ndarray) -> "_Tally":
        rows = np.bincount(group)
        cells = ~np.isnan(counts), counts == 0, counts == 1, counts == 2
        made, zeros, ones, twos = (np.bincount(group[cell], minlength=len(rows)) for cell in cells)
        return cls(made, rows.max() - made, zeros, ones, twos)

    @property
    def occupied(self) -> np.ndarray:
        """Whether any animal was counted."""
        return self.made > self.zeros


def _expected_zeros(ones: np.ndarray | np.integer, twos: np.ndarray | np.integer) -> np.ndarray | np.floating:
    """Chao's lower bound on the zeros that go with these numbers of ones and twos: f₁(f₁ − 1) / 2(f₂ + 1)."""
    return ones * (ones - 1) / (2 * (twos + 1))


def none_written(survey: Survey) -> list[str]:
    """For a survey with no zero: notice that its gaps and small counts call for some."""
    sites = _Tally.of(survey.counts, survey.site_index)
    made = sites.made.sum()
    gaps = sites.gaps.sum()
    ones = sites.ones.sum()
    expected = _expected_zeros(ones, sites.twos.sum())
    many_gaps = ones > 0 and gaps >= max(3, made / 3)
    single_visits = (sites.made + sites.gaps).max() == 1
    if not (min(gaps, expected) >= 3 or many_gaps or (single_visits and expected >= _LEAST_TELLING)):
        return []
    unrecorded = f", and {gaps:,} more are empty or absent" if gaps else ""
    return [f"None of the {made:,} counts is zero, though {ones:,} are 1{unrecorded}. {_REMEDY}"]


def too_few(survey: Survey) -> list[str]:
    """Notice a survey, or one season, visit or category, with far fewer zeros than its gaps and ones call for."""
    counts = survey.counts
    parts = {
        "": (pd.Index([]), np.zeros(len(counts), np.intp)),
        "season": (survey.seasons, survey.season_index),
        "visit": (survey.visits, survey.visit_index),
        "category": (survey.categories, survey.category_index),
    }
    # Where no count is above 1, as in records of presence, any share of zeros is possible except none.
    shortfall = 5 if (counts > 1).any() else len(counts)
    for role, (labels, part) in parts.items():
        if role and len(labels) < 2:
            continue
        tally = _Tally.of(counts, part)
        evidence = np.min([tally.gaps, tally.ones, _expected_zeros(tally.ones, tally.twos)], axis=0)
        suspect = evidence >= _LEAST_TELLING + shortfall * tally.zeros
        if suspect.any():
            at = suspect.argmax()
            subject = f"{role.capitalize()} {show(labels[at])}" if role else "The survey"
            return [
                f"{subject} has too few zeros: {tally.zeros[at]:,}, beside {tally.ones[at]:,} counts of 1 and "
                f"{tally.gaps[at]:,} that are empty or absent. {_REMEDY}"
            ]
    return []


def no_empty_sites(survey: Survey) -> list[str]:
    """Notice that many sites have one animal in all, and none has no animal."""
    made = ~np.isnan(survey.counts)
    site = survey.site_index[made]
    totals = np.bincount(site, survey.counts[made])[np.bincount(site) > 0]
    ones = (totals == 1).sum()
    if not totals.all() or _expected_zeros(ones, (totals == 2).sum()) < 10:
        return []
    return [
        f"No site has only zeros, though {ones:,} of {len(totals):,} have just one animal in all. "
        "If the sites where nothing was found were left out, the estimates are inflated: add them with counts of 0."
    ]


def partly_written(survey: Survey) -> list[str]:
    """Notice gaps that stand where the zeros should, among sites with animals or at one level of a covariate."""
    sites = _Tally.of(survey.counts, survey.site_index)
    if min(sites.gaps.sum(), sites.ones.sum()) < _LEAST_TELLING:
        return []
    site_season = survey.site_index * len(survey.seasons) + survey.season_index
    return (
        _only_where_empty(sites)
        or _only_where_empty(_Tally.of(survey.counts, site_season))
        or _level_without_zeros(survey)
        or _only_where_complete(sites)
    )


def _only_where_empty(samples: _Tally) -> list[str]:
    """Where one animal is seen on one visit, another visit will often miss it."""
    mixed = np.count_nonzero(samples.zeros[samples.occupied])
    gaps = samples.gaps[samples.occupied]
    ones = samples.ones.sum()
    signs = [np.count_nonzero(gaps), np.count_nonzero(samples.made > 1), ones]
    if min(signs) < _LEAST_TELLING + 20 * mixed or gaps.sum() < samples.made[samples.occupied].sum() / 10:
        return []
    return [
        f"Zeros are written only where nothing was ever found: {mixed or 'none'} of the sites with animals has "
        f"a 0 beside them, though {ones:,} of their counts are 1 and {gaps.sum():,} are empty or absent. {_REMEDY}"
    ]


def _only_where_complete(sites: _Tally) -> list[str]:
    """Some sites have zeros and others have gaps, as when observers who are not recorded differ in habit."""
    incomplete = sites.gaps > 0
    ones = sites.ones[incomplete].sum()
    occupied = sites.occupied[incomplete].sum()
    expected = _expected_zeros(ones, sites.twos[incomplete].sum())
    if min(occupied, ones, expected) < _LEAST_TELLING or sites.zeros[incomplete].any():
        return []
    return [
        f"The {occupied:,} sites with empty or absent counts have no zeros at all, though {ones:,} of their counts "
        f"are 1 and other sites have zeros. {_REMEDY}"
    ]


def _level_without_zeros(survey: Survey) -> list[str]:
    """One observer, say, who left zeros blank. An absent row has no level, so a site's gaps are shared by its rows."""
    site = survey.site_index
    rows = np.bincount(site)
    gap_of_row = np.isnan(survey.counts) + (rows.max() - rows[site]) / rows[site]
    for name in survey.covariates:
        codes, levels = pd.factorize(survey.frame[name])
        if not 1 < len(levels) <= _MOST_LEVELS:
            continue
        known = codes >= 0
        tally = _Tally.of(survey.counts[known], codes[known])
        gaps = np.bincount(codes[known], gap_of_row[known])
        evidence = np.min([gaps, tally.ones, _expected_zeros(tally.ones, tally.twos)], axis=0)
        suspect = (tally.zeros == 0) & (evidence >= _LEAST_TELLING) & (gaps >= tally.made / 5)
        if suspect.any():
            at = int(suspect.argmax())
            return [
                f"Where {name!r} is {show(levels[at])}, no count is zero, though {tally.ones[at]:,} are 1 and "
                f"{gaps[at]:,.0f} are empty or absent. {_REMEDY}"
            ]
    return []
