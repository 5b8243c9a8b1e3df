"""Zeros that were written down at some sites and left out at others."""

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import show

ZERO_REMEDY = (
    "An empty count or an absent row means not surveyed, so leaving zeros out inflates the estimates. Write 0 "
    "wherever a visit found nothing."
)
_LEAST_TELLING = 8
_MOST_LEVELS = 100


def expected_zeros(counts: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
    """For each group, Chao's lower bound on the zeros that go with its ones and twos: f₁(f₁ − 1) / 2(f₂ + 1)."""
    group = np.zeros(len(counts), np.intp) if group is None else group
    ones, twos = np.bincount(group, counts == 1), np.bincount(group, counts == 2)
    return ones * (ones - 1) / (2 * (twos + 1))


def partly_written_zeros(survey: Survey) -> list[str]:
    """Notice gaps that stand where the zeros should, among sites with animals or at one level of a covariate."""
    site_season = survey.site_index * len(survey.seasons) + survey.season_index
    if _gaps(survey.counts, survey.site_index).sum() < _LEAST_TELLING or (survey.counts == 1).sum() < _LEAST_TELLING:
        return []
    return (
        _zeros_only_where_empty(survey.counts, survey.site_index)
        or _zeros_only_where_empty(survey.counts, site_season)
        or _level_without_zeros(survey)
        or _zeros_only_where_complete(survey.counts, survey.site_index)
    )


def _gaps(counts: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """How many counts each sample lacks, beside the one with the most rows."""
    return np.bincount(sample).max() - np.bincount(sample, ~np.isnan(counts))


def _zeros_only_where_empty(counts: np.ndarray, sample: np.ndarray) -> list[str]:
    """Where one animal is seen on one visit, another visit will often miss it."""
    made = np.bincount(sample, ~np.isnan(counts))
    occupied = np.bincount(sample, counts > 0) > 0
    mixed = occupied & (np.bincount(sample, counts == 0) > 0)
    gaps = _gaps(counts, sample)[occupied]
    ones = np.count_nonzero(counts == 1)
    signs = [np.count_nonzero(gaps), np.count_nonzero(made > 1), ones]
    if min(signs) < _LEAST_TELLING + 20 * mixed.sum() or gaps.sum() < made[occupied].sum() / 10:
        return []
    return [
        f"Zeros are written only where nothing was ever found: {mixed.sum() or 'none'} of the sites with animals has "
        f"a 0 beside them, though {ones:,} of their counts are 1 and {gaps.sum():,.0f} are empty or absent. "
        f"{ZERO_REMEDY}"
    ]


def _zeros_only_where_complete(counts: np.ndarray, site: np.ndarray) -> list[str]:
    """Some sites have zeros and others have gaps, as when observers who are not recorded differ in habit."""
    gaps = _gaps(counts, site)
    incomplete = counts[gaps[site] > 0]
    ones = np.count_nonzero(incomplete == 1)
    sites = np.count_nonzero(np.bincount(site, counts > 0) * gaps)
    if min(sites, ones) < _LEAST_TELLING or (incomplete == 0).any() or expected_zeros(incomplete)[0] < _LEAST_TELLING:
        return []
    return [
        f"The {sites:,} sites with empty or absent counts have no zeros at all, though {ones:,} of their counts are 1 "
        f"and other sites have zeros. {ZERO_REMEDY}"
    ]


def _level_without_zeros(survey: Survey) -> list[str]:
    """One observer, say, who left zeros blank. An absent row has no level, so a site's gaps are shared by its rows."""
    counts, site = survey.counts, survey.site_index
    rows = np.bincount(site)
    gap_of_row = np.isnan(counts) + (rows.max() - rows[site]) / rows[site]
    for name in survey.covariates:
        codes, levels = pd.factorize(survey.frame[name])
        if not 1 < len(levels) <= _MOST_LEVELS:
            continue
        level = codes + 1  # Rows whose covariate is missing come first.
        made, zeros, ones = (np.bincount(level, cells) for cells in (~np.isnan(counts), counts == 0, counts == 1))
        gaps = np.bincount(level, gap_of_row)
        evidence = np.min([gaps, ones, expected_zeros(counts, level)], axis=0)
        suspect = ((zeros == 0) & (evidence >= _LEAST_TELLING) & (gaps >= made / 5))[1:]
        if suspect.any():
            at = int(suspect.argmax())
            return [
                f"Where {name!r} is {show(levels[at])}, no count is zero, though {ones[at + 1]:,.0f} are 1 and "
                f"{gaps[at + 1]:,.0f} are empty or absent. {ZERO_REMEDY}"
            ]
    return []
