"""The formula functions of dates and clock times. See `transforms` for the conventions."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from nmix_jax.data.formula.values import Value, conform, floats, from_labels, labels_of, number, recode, used_levels
from nmix_jax.data.tables.order import clock_seconds
from nmix_jax.errors import InputError

_DAY = 86_400
_FORMATS = "%Y, %m, %d, %j, %H and %M"


def as_date(x: Value, format: Value | None = None, *, origin: Value | None = None) -> Value:
    """The date that text such as `2020-05-01` spells, or that lies x days after `origin`, by default in 1970."""
    if not x.labelled:
        start = 0.0 if origin is None or x.kind == "date" else conform(origin, "date").data
        return Value("date", np.floor(floats(x) + start))
    if format is None:
        return conform(x, "date")
    text = recode(x, used_levels(x))
    try:
        dates = pd.to_datetime(list(text.levels), format=labels_of(format, "format")[0])
    except (ValueError, re.error) as problem:
        raise InputError(f"the dates do not have that format: {str(problem).split('. You')[0]}.") from None
    return Value("date", text.lookup((dates.tz_localize(None) - pd.Timestamp(0)).days))


def _seconds(x: Value) -> np.ndarray:
    """From the start of 1970, of dates or of text that spells them."""
    if x.kind != "date" and not x.labelled:
        raise InputError("it needs dates but was given numbers. For Excel's, use as.Date(x, origin = '1899-12-30').")
    return np.floor(conform(x, "date").data * _DAY + 1e-3)  # Days are not exact to the second.


def _days(x: Value) -> np.ndarray:
    return np.floor(_seconds(x) / _DAY).astype("datetime64[D]")


def _since(days: np.ndarray, start: str, unit: str) -> Value:
    """The number of each day or month within its month or year, from 1."""
    elapsed = days.astype(f"datetime64[{unit}]") - days.astype(f"datetime64[{start}]")
    return number(elapsed / np.timedelta64(1, unit) + 1)  # type: ignore[call-overload]


def yday(x: Value) -> Value:
    """The day of the year: 1 on 1 January."""
    return _since(_days(x), "Y", "D")


def mday(x: Value) -> Value:
    """The day of the month."""
    return _since(_days(x), "M", "D")


def month(x: Value) -> Value:
    """1 for January."""
    return _since(_days(x), "Y", "M")


def year(x: Value) -> Value:
    """The calendar year."""
    return number((_days(x).astype("datetime64[Y]") - np.datetime64("1970")) / np.timedelta64(1, "Y") + 1970)


def _clock(x: Value) -> np.ndarray:
    """Seconds since midnight, of date-times or of text such as `06:30` and `1:00 PM`."""
    if x.kind != "date" and not x.labelled:
        raise InputError("it needs times such as 06:30 but was given numbers. For 630, write x %/% 100 and x %% 100.")
    if x.labelled:
        text = recode(x, used_levels(x))
        seconds = [clock_seconds(level) for level in text.levels]
        if any(second is not None for second in seconds):
            for level in (level for level, second in zip(text.levels, seconds, strict=True) if second is None):
                raise InputError(f"{level!r} is not a time such as 06:30 or 1:00 PM.")
            return text.lookup(second or 0 for second in seconds)
    return _seconds(x) % _DAY


def hour(x: Value) -> Value:
    """The whole hours since midnight."""
    return number(_clock(x) // 3600)


def minute(x: Value) -> Value:
    """The whole minutes past the hour."""
    return number(_clock(x) // 60 % 60)


_PARTS: dict[str, tuple[Callable[[Value], Value], int]] = {
    "%Y": (year, 4),
    "%m": (month, 2),
    "%d": (mday, 2),
    "%j": (yday, 3),
    "%H": (hour, 2),
    "%M": (minute, 2),
}


def format_time(x: Value, format: Value) -> Value:
    """One part of a date or time as text, for `as.numeric(format(date, "%j"))`."""
    code = labels_of(format, "format")[0]
    if code not in _PARTS:
        raise InputError(f"'format' must be one of {_FORMATS}.")
    part, width = _PARTS[code]
    values = part(x).data
    codes, distinct = pd.factorize(values.ravel())
    return from_labels("text", codes.reshape(values.shape), [f"{value:0{width}.0f}" for value in distinct])
