"""Seasons that are not the equal steps that a model of change takes them for."""

import re

import numpy as np
import pandas as pd

from nmix_jax.data.design import Design
from nmix_jax.data.doubts.years import calendars
from nmix_jax.data.order import YEAR, varying_numbers, word_numbers
from nmix_jax.data.source import listed, show

_UNEVEN = 1.5
"""The ratio of two steps beyond which they cannot both be a year, or both a month."""
_LONGEST_LIKELY_GAP = 30
_REMEDY = (
    "Make the season a whole number that counts time, such as the year, so that a season with no survey still takes "
    "its step."
)


def uneven_seasons(design: Design) -> list[str]:
    """Notice seasons whose labels, or whose dates, are at odds with one step from each to the next."""
    seasons = design.survey.seasons
    if seasons.dtype.kind in "iu":
        return _coded_seasons(design) or _skipped_years(design)
    steps = _steps(seasons)
    if steps is None:
        return _skipped_years(design)
    odd = (steps < 0) | (steps >= _UNEVEN * _one_step(seasons, steps))
    if not odd.any():
        return []
    at = int(np.where(odd, np.abs(steps), 0).argmax())
    each = "Each different date is a season of its own. " if seasons.dtype.kind == "M" else ""
    return [
        f"The {len(seasons):,} seasons ({listed(seasons)}) are taken to be one step apart, in that order, but "
        f"{show(seasons[at + 1])} does not seem to be one step after {show(seasons[at])}. {each}{_REMEDY}"
    ]


def _one_step(seasons: pd.Index, steps: np.ndarray) -> float:
    """The shortest step, or a year if that is shorter: seasons given as years would take a step for each."""
    shortest = float(np.abs(steps).min())
    if seasons.dtype.kind == "M":
        return min(shortest, 1)
    years = [int(year[0]) for label in seasons if (year := re.search(YEAR, str(label)))]
    return 1 if np.array_equal(np.diff(years), steps) else shortest


def _steps(seasons: pd.Index) -> np.ndarray | None:
    """The time from each season to the next, in any one unit, if the labels tell it."""
    if seasons.dtype.kind == "M":
        return np.diff(seasons.to_numpy()) / np.timedelta64(365, "D")
    if seasons.dtype.kind == "f":
        return np.diff(seasons.to_numpy())
    names = [str(label) for label in seasons]
    if (numbers := word_numbers(names)) is not None:
        return np.diff(numbers)
    if places := varying_numbers(names):
        return np.diff(_numbered_times(names, np.array(places)))
    years = [re.search(YEAR, name) for name in names]
    steps = np.diff([int(year[0]) for year in years if year])
    return np.where(steps == 0, 1, steps) if all(years) else None


def _numbered_times(names: list[str], places: np.ndarray) -> np.ndarray:
    """The times of "year 3", of the split year "2018/19", of the month "2018-05" or of the part "2018 Q2"."""
    if len(places) == 1:
        return places[0]
    year, part = places[:2]
    if len(set((part - year) % 100)) == 1 or min(year) < 1000:
        return year
    monthly = part.max() <= 12 and all(re.search(r"\d{4}\D\d\d(?!\d)", name) for name in names)
    return year * (12 if monthly else part.max()) + part


def _coded_seasons(design: Design) -> list[str]:
    """Whole numbers that are codes and not times, such as 201805, or 1819 for a winter, or 99 before 0."""
    seasons = design.survey.seasons
    surveyed = seasons[np.flatnonzero(np.bincount(design.survey.season_index))]
    gaps = np.diff(surveyed)
    if not len(gaps):
        return []
    years = surveyed[0] >= 1800 and surveyed[-1] <= 2200 and (gaps % 101 > 0).any()
    year_and_part = all(re.fullmatch(r"(?:19|20)\d{3,}", str(label)) for label in surveyed)
    if years or gaps.max() <= (1 if year_and_part else _LONGEST_LIKELY_GAP):
        return []
    at = int(gaps.argmax())
    return [
        f"Whole-number seasons are times, so the model takes {gaps[at]:,} steps from season {surveyed[at]} to "
        f"{surveyed[at + 1]}, with no survey between them. If those are codes, write years in full, or number the "
        "seasons 1, 2, 3, ..."
    ]


def _skipped_years(design: Design) -> list[str]:
    """Seasons numbered one after another, though another column shows that years were left out between them."""
    seasons = design.survey.seasons
    for calendar in calendars(design):
        known = ~np.isnan(calendar.years)
        rows = np.bincount(design.season[known])
        surveyed = np.flatnonzero(rows)
        times = np.bincount(design.season[known], calendar.years[known])[surveyed] / rows[surveyed]
        steps = np.diff(times) / np.diff(surveyed)
        if len(steps) and steps.min() >= 0 and steps.max() >= _UNEVEN * max(steps.min(), 1):
            at = int(steps.argmax())
            return [
                f"Column {calendar.column!r} shows about {times[at + 1] - times[at]:.0f} years from season "
                f"{show(seasons[surveyed[at]])} to {show(seasons[surveyed[at + 1]])}, but the model takes that step "
                f"to be as long as the others. {_REMEDY}"
            ]
    return []
