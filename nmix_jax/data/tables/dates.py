"""Dates and years written as text."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from nmix_jax.data.tables.source import Source
from nmix_jax.data.tables.text import factorized
from nmix_jax.errors import InputError

YEAR = r"(?<![0-9])(?:19|20)[0-9]{2}(?![0-9])"

Years = TypeVar("Years", int, np.ndarray)

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_FORMS = (
    r"(?P<year>\d{4})(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?(?P<year>\d{4})",
    r"(?P<first>\d\d?)(?P<mark>/)(?P<next>\d\d?)/(?P<year>\d\d)",
    r"(?P<first>\d\d)(?P<mark>[-.])(?P<next>\d\d)(?P=mark)(?P<year>\d\d)",
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d\d)",
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
)


def years_in(labels: Iterable[object]) -> list[int]:
    """The first year, from 1900 to 2099, in each label that has one."""
    return [int(found[0]) for label in labels if (found := re.search(YEAR, str(label)))]


def full_years(years: Years) -> Years:
    """Two-digit years, which run from 1969 to 2068."""
    return 1969 + (years - 69) % 100


def parse_dates(text: pa.Array, column: pd.Series, source: Source) -> NDArray[np.datetime64] | None:
    """The dates in `text`, the cells of `column`, or None when most cells are not dates.

    A time zone is dropped, which leaves the time on the observer's clock.
    """
    sample = text.drop_null()[:200].to_pylist()
    if not any(_fields(cell) for cell in set(sample)):
        return None
    codes, distinct = factorized(text)
    fields = [_fields(cell) for cell in distinct.to_pylist()]
    if 2 * np.array([bool(found) for found in fields])[codes[codes >= 0]].sum() <= (codes >= 0).sum():
        return None

    def cell(code: int) -> str:
        return source.first_cell(column, codes == code)

    dayfirst = _day_is_first(fields, cell, source) if source.dayfirst is None else source.dayfirst
    moments: list[datetime | None] = []
    for code, found in enumerate(fields):
        try:
            moments.append(_moment(found, dayfirst))
        except (KeyError, ValueError):
            order = f" with the {'day' if dayfirst else 'month'} first" if "first" in found else ""
            raise InputError(
                f"{cell(code)}, which is not a date{order} like the rest of the column. "
                "Correct it, or write all dates as 2024-05-31."
            ) from None
    return np.array([*moments, None], dtype="datetime64[us]")[codes]


def _day_is_first(fields: list[dict[str, str]], cell: Callable[[int], str], source: Source) -> bool:
    """The order of day and month that dates such as 31/05/2024 prove. `cell` quotes a date, given its position."""
    undecided = {code: found for code, found in enumerate(fields) if "first" in found}
    for code, found in undecided.items():
        if found["mark"] == "-" and len(found["year"]) == 2:
            raise InputError(
                f"{cell(code)}, a date that could have the year first or last. Write dates as "
                "2024-05-31, or, if the year is last, read the file with dayfirst=True or False."
            )
    if any(int(found["first"]) > 12 or found["mark"] == "." for found in undecided.values()):
        return True
    doubtful = [code for code, found in undecided.items() if int(found["first"]) != int(found["next"])]
    if doubtful and all(int(found["next"]) <= 12 for found in undecided.values()):
        fix = "Say which with dayfirst=True or False" if source.file else "Use pandas.to_datetime"
        raise InputError(
            f"{cell(doubtful[0])}, a date that could have the day or the month first. "
            f"{fix}, or write dates as 2024-05-31."
        )
    return False


def _fields(cell: str) -> dict[str, str]:
    """The parts of a date, or nothing when `cell` does not look like one."""
    if len(cell) < 6 or sum(map(str.isdigit, cell)) < 3:
        return {}
    for form in _FORMS:
        if found := re.fullmatch(_WEEKDAY + form + _CLOCK, cell, re.IGNORECASE | re.ASCII):
            fields = {name: part.lower() for name, part in found.groupdict().items() if part}
            if fields.get("month", "").isalpha():
                named = [i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(fields["month"])]
                if not named:
                    return {}
                fields["month"] = str(named[0])
            return fields
    return {}


def _moment(fields: dict[str, str], dayfirst: bool) -> datetime:
    year = full_years(int(fields["year"])) if len(fields["year"]) == 2 else int(fields["year"])
    hour = int(fields.get("hour", 0))
    if "first" in fields:
        day, month = (fields["first"], fields["next"]) if dayfirst else (fields["next"], fields["first"])
    else:
        day, month = fields["day"], fields["month"]
    if "half" in fields:
        hour = hour % 12 + (12 if fields["half"] == "pm" else 0)
    start = datetime(year, int(month), int(day), hour, int(fields.get("minute", 0)))
    return start + timedelta(seconds=float(fields.get("second", 0)))
