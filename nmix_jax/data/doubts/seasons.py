"""Seasons that are not the equal steps that a model of change takes them for."""

import re

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.doubts.years import calendars
from nmix_jax.data.tables.dates import YEAR, years_in
from nmix_jax.data.tables.order import varying_numbers, word_numbers
from nmix_jax.data.tables.source import listed, show

_UNEVEN = 1.5
"""The ratio of two steps beyond which they cannot both be a year, or both a month."""
_UNEVEN_DATES = 2.5
"""The same for the dates of fieldwork within a year, which wander with the weather."""
_DAY = 1 / 366
_LONGEST_LIKELY_GAP = 30
_REMEDY = (
    "Make the season a whole number that counts time, such as the year, so that a season with no survey still takes "
    "its step."
)


def uneven_seasons(design: Design) -> list[str]:
    """Notice seasons whose labels, or whose dates, are at odds with one step from each to the next."""
    seasons = design.survey.seasons
    if seasons.dtype.kind in "iu":
        return _coded_seasons(design) or _contradicted(design)
    steps = _steps(seasons)
    if steps is None:
        return _contradicted(design)
    odd = (steps < 0) | (steps >= _UNEVEN * _one_step(seasons, steps))
    if seasons.dtype.kind == "O" and all(re.search(r"(?<!\d)\d\d(?!\d)", str(label)) for label in seasons):
        odd |= (steps >= 90) & (steps < 100)  # Two-digit years on either side of 2000.
    if not odd.any():
        return _contradicted(design)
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
    return 1 if np.array_equal(np.diff(years_in(seasons)), steps) else shortest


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
    years = years_in(names)
    if len(years) < len(names):
        return None
    steps = np.diff(years)
    if steps.all():
        return steps
    # Several seasons in a year, such as spring and autumn, must come round in turn.
    part, parts = pd.factorize(np.array([re.sub(YEAR, "", name).casefold() for name in names]))
    turns = (np.diff(part) - 1) % len(parts) + 1
    return np.where(steps < 0, steps, np.maximum(steps, turns))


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


def _contradicted(design: Design) -> list[str]:
    """Seasons that another column, of dates or years, shows to be out of order or unequally spaced."""
    seasons = design.survey.seasons
    for calendar in calendars(design):
        if calendar.column == "season" or (moves := _moves(design, calendar.years)).empty:
            continue
        steps = moves["years"] / (moves["later"] - moves["earlier"])
        if steps.min() <= -_DAY:
            at = steps.idxmin()
            fault = "but the model takes them in that order"
        elif steps.max() >= _UNEVEN * max(steps.min(), 1) or (
            calendar.dated and steps.min() >= _DAY and steps.max() >= _UNEVEN_DATES * steps.min()
        ):
            at = steps.idxmax()
            fault = "but the model takes every step to be equally long"
        else:
            continue
        earlier, later = (show(seasons[moves[end][at]]) for end in ("earlier", "later"))
        years = moves["years"][at]
        span = f"about {years:.0f} years" if years >= _UNEVEN else f"about {365 * years:.0f} days"
        shown = "time running backwards" if years < 0 else span
        return [f"Column {calendar.column!r} shows {shown} from season {earlier} to {later}, {fault}. {_REMEDY}"]
    return []


def _moves(design: Design, years: np.ndarray) -> pd.DataFrame:
    """The typical `years` from each `earlier` surveyed season to the next, `later` one.

    They are measured within sites where that is possible, since sites may have begun in different years.
    """
    times = pd.Series(years).groupby([design.site, design.season]).mean().unstack().dropna(axis=1, how="all")
    within_sites = times.diff(axis=1).median()
    steps = within_sites.fillna(times.mean().diff()).to_numpy()[1:]
    return pd.DataFrame({"earlier": times.columns[:-1], "later": times.columns[1:], "years": steps})
