"""The years that a survey covers, wherever it records them, and whether one N has to last through several."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.design import Design
from nmix_jax.data.source import KEYS, show

_YEAR_AND_DAY = re.compile(r"(?<![0-9.])((?:19|20)[0-9]{2})(?:(0[1-9]|1[0-2])([0-3][0-9])?)?(?![0-9])")
_YEAR_NAME = re.compile(
    r"(?:(?:survey|field|sampl\w+)[ ._]?|f)?(?:years?|yr|jahr|jaar|ann[eé]e|a[nñ]o|anno|år)"
    r"(?:[ ._]?(?:[cfsz]|std|scaled|cent\w+|factor|num|no|id|index))?"
)
_OTHER_NAME = re.compile(r"time|hour|start|end|min|tod|elev|alt|obs|length|effort|(?<![a-z])id$")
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
        if (calendar := _calendar(name, frame[name])) is not None:
            yield calendar._replace(years=calendar.years[design.rows])


def _may_tell_year(name: str, example: object) -> bool:
    """A first look, at one cell, that spares most columns any further work."""
    if isinstance(example, pd.Timestamp) or example is pd.NaT or _YEAR_NAME.fullmatch(name.casefold()):
        return True
    text = str(example)
    return not _OTHER_NAME.search(name.casefold()) and (text == "nan" or bool(_YEAR_AND_DAY.search(text)))


def _calendar(name: str, column: pd.Series) -> Calendar | None:
    if column.dtype.kind == "M":
        days = (column.to_numpy() - np.datetime64("1970")) / np.timedelta64(1, "D")
        return Calendar(name, 1970 + days / 365.25, True)
    codes, distinct = pd.factorize(column)
    if not 1 < len(distinct) <= _MOST_LABELS:
        return None
    values = np.asarray(distinct)
    fractions = values.dtype.kind == "f" and bool((values % 1 > 0).any())
    named = bool(_YEAR_NAME.fullmatch(name.casefold()))
    written = None if fractions else _written_years(values)
    if written is not None:
        years, dated = written
        # A measurement that happens to lie near 2000 has more values, or wider gaps, than a survey has years.
        likely = dated or (len(set(years)) <= 60 and np.diff(np.sort(years)).max() <= 10)
        return Calendar(name, np.append(years, np.nan)[codes], dated) if named or likely or name in KEYS else None
    if not named:
        return None
    in_years = values.dtype.kind == "f" and (values.min() > 1800 or not fractions)
    # Of years that are standardised or named, only the order is known.
    years = values if in_years else np.argsort(np.argsort(values))
    return Calendar(name, np.append(years, np.nan)[codes], in_years and fractions)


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
            f"{show(seasons[-1])}. To let them change, use Open, or make each site and season a site of its own."
        ]
    changing = [(calendar, _site_ranges(design, calendar.years)) for calendar in calendars(design)]
    changing = [(calendar, spans) for calendar, spans in changing if spans.any()]
    for calendar, spans in [(calendar, spans) for calendar, spans in changing if calendar.dated] or changing:
        if (long := spans > _LONGEST_SEASON).any():
            return [
                f"Column {calendar.column!r} shows that {long.sum():,} of {len(long):,} sites, such as "
                f"{show(survey.sites[design.surveyed[long.argmax()]])}, were counted in more than one year. The model "
                "takes each site to hold the same animals throughout. To let them change, give the year as the "
                "season column, with season=, and use Open."
            ]
    return []
