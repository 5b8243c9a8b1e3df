"""The years that a survey covers, wherever it records them, and whether one N has to last through several."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.tables.names import mentions_time, name_words, names_year
from nmix_jax.data.tables.source import KEYS, show

_YEAR_AND_DAY = re.compile(r"(?<![0-9.])((?:19|20)[0-9]{2})(?:(0[1-9]|1[0-2])([0-3][0-9])?)?(?![0-9])")
_OTHER_NAME = re.compile(
    r"time|\b(?:hour|start|end|min|tod|elev|alt|obs|length|effort|sun|dusk|dawn|clock|sheet|page|form\b|id$)"
)
"""Columns in which 2015 is more likely a time of day, a measurement or someone's number."""
_MOST_LABELS = 20_000
_LONGEST_SEASON = 0.75
"""In years. A winter's visits fall in two calendar years, and are still one season."""


class Calendar(NamedTuple):
    """A column, with the time in years of each of a design's rows. It is `dated` if it has months as well."""

    column: str
    years: np.ndarray
    dated: bool


def calendars(design: Design) -> Iterator[Calendar]:
    """Each column that tells the year: of dates, of labels or numbers that are years, or named for the year."""
    frame = design.survey.frame
    for name, example in zip(frame.columns, frame.iloc[design.rows[0]].tolist(), strict=True):
        if name in ("site", "category", "count") or not _may_tell_year(name, example):
            continue
        calendar = _calendar(name, frame[name], design.survey.season_index, design.rows_per_site.max())
        if calendar is not None:
            yield calendar._replace(years=calendar.years[design.rows])


def _may_tell_year(name: str, example: object) -> bool:
    """A first look, at one cell, that spares most columns any further work."""
    if isinstance(example, pd.Timestamp) or example is pd.NaT or names_year(name):
        return True
    words = name_words(name)
    if re.search(r"\b(?:birth|born)", words) or (_OTHER_NAME.search(words) and not mentions_time(name)):
        return False
    return str(example) == "nan" or bool(_YEAR_AND_DAY.search(str(example)))


def _calendar(name: str, column: pd.Series, season: np.ndarray, most_visits: int) -> Calendar | None:
    if column.dtype.kind == "M":
        days = (column.to_numpy() - np.datetime64("1970")) / np.timedelta64(1, "D")
        return Calendar(name, 1970 + days / 365.25, True)
    codes, distinct = pd.factorize(column)
    if not 1 < len(distinct) <= _MOST_LABELS:
        return None
    values = np.asarray(distinct)
    fractions = values.dtype.kind == "f" and bool((values % 1 > 0).any())
    named = names_year(name)
    written = None if fractions else _written_years(values)
    if written is not None:
        years, dated = written
        likely = named or dated or name in KEYS or mentions_time(name) or _spaced_as_years(years, most_visits)
        return Calendar(name, np.append(years, np.nan)[codes], dated) if likely else None
    if not named:
        return None
    in_years = values.dtype.kind == "f" and (values.min() > 1800 or not fractions)
    # Of years that are standardised, only the order is known. Named ones are taken in the order that they come.
    ranks = np.argsort(np.argsort(values)) if values.dtype.kind in "iuf" else _first_seen(codes, season)
    years = values if in_years else ranks
    return Calendar(name, np.append(years, np.nan)[codes], in_years and fractions)


def _first_seen(codes: np.ndarray, season: np.ndarray) -> np.ndarray:
    """The rank of each label by the first season that has it."""
    first = pd.Series(season[codes >= 0]).groupby(codes[codes >= 0]).min()
    return np.argsort(np.argsort(first.to_numpy(), kind="stable"))


def _spaced_as_years(years: np.ndarray, most_visits: int) -> bool:
    """A measurement that happens to lie near 2000 has more values, or wider gaps, than a survey has years."""
    gaps = np.diff(np.unique(years))
    return 0 < len(gaps) < min(60, 3 * most_visits) and gaps.min() <= 5 and gaps.max() <= 10


def _written_years(labels: np.ndarray) -> tuple[np.ndarray, bool] | None:
    """The times of labels such as 2019, "2019-b" or 20190531, and whether they all have a month."""
    parts = []
    for label in labels:
        if (found := _YEAR_AND_DAY.search(str(label))) is None:
            return None
        parts.append(found.groups("nan"))
    year, month, day = np.array(parts, float).T
    return year + np.nan_to_num(month - 1) / 12 + np.nan_to_num(day - 1) / 365.25, not np.isnan(month).any()


def _site_ranges(design: Design, values: np.ndarray) -> np.ndarray:
    """The largest less the smallest value at each surveyed site."""
    first = np.flatnonzero(np.diff(design.site, prepend=-1))
    return np.nan_to_num(np.fmax.reduceat(values, first) - np.fmin.reduceat(values, first))


def several_years(design: Design, *, seasons_are_repeats: bool = False) -> list[str]:
    """For a model with one N for each site: notice sites that were counted in more than one season or year."""
    survey = design.survey
    if not seasons_are_repeats and len(survey.seasons) > 1 and _site_ranges(design, design.season).any():
        seasons = survey.seasons[np.flatnonzero(np.bincount(design.season))]
        return [
            f"The model takes each site to hold the same animals from season {show(seasons[0])} to season "
            f"{show(seasons[-1])}. To let them change, use Open. For a new N each season, as in a model of a "
            "trend, give it dynamics='independent'."
        ]
    changing = [(calendar, _site_ranges(design, calendar.years)) for calendar in calendars(design)]
    changing = [(calendar, spans) for calendar, spans in changing if spans.any()]
    for calendar, spans in [(calendar, spans) for calendar, spans in changing if calendar.dated] or changing:
        if (long := spans > _LONGEST_SEASON).any():
            return [
                f"Column {calendar.column!r} shows that {long.sum():,} of {len(long):,} sites, such as "
                f"{show(survey.sites[design.surveyed[long.argmax()]])}, were counted in more than one year. The model "
                "takes each site to hold the same animals throughout. To let them change, give the year as the "
                "season column, with season=, and use Open, with dynamics='independent' for a new N each year."
            ]
    return []
