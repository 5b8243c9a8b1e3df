"""What a formula's expressions evaluate to, and how a table's columns become such values."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nmix_jax.errors import InputError, unknown

Kind = Literal["number", "logical", "date", "matrix", "text", "factor"]

CallState = dict[str, Any]
"""The numbers, arrays and levels that one call, such as `scale(x)`, learnt from the fitted table."""

_LOGICAL_LEVELS = ("FALSE", "TRUE")


class Value(NamedTuple):
    """A column, a constant, or a list of constants.

    Attributes:
        kind: How to read `data`. Numbers, logicals (0 or 1) and dates (days since 1970) are floats, always,
            so no integer can overflow or grow without bound. A matrix is (columns, rows). Text and factors
            are indices into `levels`, with -1 for none.
        data: One entry per row, or a 0-d array for a constant.
        levels: The labels of text or a factor, in order.
        is_list: Whether this is a list such as `c(1, 2)`, whose entries are not rows.
        ordered: Whether `ordered()` made this factor, which then has polynomial contrasts.
    """

    kind: Kind
    data: np.ndarray
    levels: tuple[str, ...] = ()
    is_list: bool = False
    ordered: bool = False

    @property
    def labelled(self) -> bool:
        """Whether this is text or a factor."""
        return self.kind in ("text", "factor")

    @property
    def per_row(self) -> bool:
        """Whether this is a column, and neither a constant nor a list of them."""
        return self.data.ndim > 0 and not self.is_list

    def lookup(self, by_level: Iterable[float], missing: float = np.nan) -> np.ndarray:
        """For each entry of text or a factor, what `by_level` gives for its level."""
        return np.asarray(np.array([*by_level, missing])[self.data])


class NotFiniteError(Exception):
    """A value that is infinite or undefined, the position of its row, and the label of its term."""

    def __init__(self, row: int, value: float) -> None:
        self.row = row
        self.value = value
        self.label = ""


def require_finite(data: np.ndarray) -> np.ndarray:
    """`data`, whose last axis is the rows, or a `NotFiniteError` at the first bad row."""
    if not np.isfinite(data).all():
        table = np.atleast_2d(data).T
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise NotFiniteError(int(row), float(table[row, column]))
    return data


def number(data: object) -> Value:
    """A numeric value."""
    return Value("number", np.asarray(data, dtype=np.float64))


def floats(value: Value) -> np.ndarray:
    """The floats of a column or constant that is used in arithmetic."""
    if value.labelled:
        example = next((level for level in value.levels if np.isnan(_parse_number(level))), None)
        found = "a factor" if example is None else f"text such as {example!r}"
        raise InputError(f"it needs numbers but was given {found}.")
    if value.is_list or value.kind == "matrix":
        raise InputError("it needs one number per row but was given several.")
    return value.data


def constants(value: Value, argument: str) -> np.ndarray:
    """The floats of an `argument` that lists numbers."""
    if value.labelled or value.per_row or np.isnan(value.data).any():
        raise InputError(f"{argument!r} must be numbers, such as c(1, 2).")
    return np.atleast_1d(value.data)


def integer(value: Value, argument: str, low: int, high: int) -> int:
    """An `argument` that is one whole number from `low` to `high`."""
    if value.kind != "number" or value.data.ndim or not low <= value.data <= high or value.data % 1:
        raise InputError(f"{argument!r} must be a whole number from {low} to {high}.")
    return int(value.data)


def flag(value: Value | None, argument: str, default: bool = False) -> bool:
    """An `argument` that is TRUE or FALSE."""
    if value is not None and (value.kind != "logical" or value.data.ndim):
        raise InputError(f"{argument!r} must be TRUE or FALSE.")
    return default if value is None else bool(value.data)


def spelt_numbers(text: Value) -> Value:
    """The numbers that the labels of text or a factor spell. Any other label in use is an error."""
    text = recode(text, used_levels(text))
    parsed = [_parse_number(level) for level in text.levels]
    return number(floats(text) if np.isnan(parsed).any() else text.lookup(parsed))


def _parse_number(text: str) -> float:
    """The number that `text` spells, or NaN."""
    try:
        return float(text)
    except ValueError:
        return np.nan


def level_label(item: object) -> str:
    """The label of a level. 2 and 2.0 share one, so that a column's storage type does not matter."""
    if isinstance(item, bool | np.bool_):
        return _LOGICAL_LEVELS[int(item)]
    if isinstance(item, float | np.floating):
        amount = float(item)
        return str(int(amount)) if amount.is_integer() and abs(amount) < 2**53 else f"{amount:.15g}"
    return str(item)


def _alphabetical(label: str) -> tuple[str, str, str]:
    """Sort as a dictionary does, as R does in most locales, but the same on every machine."""
    letters = unicodedata.normalize("NFD", label.casefold())
    return "".join(c for c in letters if not unicodedata.combining(c)), letters, label.swapcase()


def from_labels(kind: Kind, codes: np.ndarray, labels: Sequence[str]) -> Value:
    """Text or a factor from indices into `labels`. Equal labels merge, and those of text are sorted."""
    levels = tuple(sorted(set(labels), key=_alphabetical) if kind == "text" else dict.fromkeys(labels))
    position = {level: index for index, level in enumerate(levels)}
    return Value(kind, np.asarray(np.array([*(position[label] for label in labels), -1])[codes]), levels)


def as_factor(value: Value) -> Value:
    """`value` as a factor. Numbers and dates are in increasing order, and FALSE precedes TRUE."""
    if value.labelled:
        return value._replace(kind="factor")
    if value.kind == "matrix":
        raise InputError("it needs one value per row but was given several.")
    data = np.where(np.isfinite(value.data), value.data, np.nan)
    codes, distinct = pd.factorize(data.ravel(), sort=True)
    if value.kind == "date":
        seconds = np.round(distinct * 86400).astype("datetime64[s]")
        labels = [str(moment).removesuffix("T00:00:00") for moment in seconds]
    else:
        labels = [level_label(x) for x in (distinct != 0 if value.kind == "logical" else distinct)]
    return from_labels("factor", codes.reshape(data.shape), labels)._replace(is_list=value.is_list)


def labels_of(value: Value, argument: str) -> list[str]:
    """The entries of an `argument` that lists levels."""
    factor = as_factor(value)
    if value.per_row or (factor.data < 0).any():
        raise InputError(f'{argument!r} must name levels, such as "wet" or c("wet", "dry").')
    return [factor.levels[code] for code in np.atleast_1d(factor.data)]


def used_levels(factor: Value) -> tuple[str, ...]:
    """The levels that occur, in order."""
    counts = np.bincount(factor.data.ravel() + 1, minlength=len(factor.levels) + 1)[1:]
    return tuple(level for level, count in zip(factor.levels, counts, strict=True) if count)


def recode(factor: Value, levels: tuple[str, ...]) -> Value:
    """`factor` with exactly these `levels`. Any other that occurs is an error."""
    if factor.levels == levels:
        return factor._replace(kind="factor")
    position = {level: index for index, level in enumerate(levels)}
    for level in used_levels(factor):
        if level not in position:
            raise unknown("level", level, levels)
    codes = factor.lookup((position.get(level, -1) for level in factor.levels), missing=-1)
    return Value("factor", codes, levels, ordered=factor.ordered)


def _days(dates: ArrayLike) -> np.ndarray:
    """Days since 1970, by the local clock, of dates or of text such as `2020-05-01`."""
    try:
        moments = pd.DatetimeIndex(pd.to_datetime(dates, format="ISO8601")).tz_localize(None)
    except (ValueError, TypeError):
        raise InputError("it needs dates, written as in 2020-05-01.") from None
    return np.asarray((moments.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))


def read_column(column: pd.Series) -> Value:
    """A column without missing values, by what it holds and however pandas stores it."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return from_labels("factor", column.array.codes, [level_label(x) for x in dtype.categories])
    holds: str = dtype.kind
    if holds == "O":
        holds = pd.api.types.infer_dtype(column)
    if holds in ("f", "i", "u", "floating", "integer", "mixed-integer-float", "decimal"):
        return Value("number", column.to_numpy(dtype=np.float64))
    if holds in ("b", "boolean"):
        return Value("logical", column.to_numpy(dtype=np.float64))
    if holds in ("M", "date", "datetime", "datetime64"):
        return Value("date", _days(column.array))
    if holds in ("m", "timedelta", "timedelta64"):
        return number(pd.to_timedelta(column.to_numpy()).to_numpy() / np.timedelta64(1, "D"))
    if holds not in ("U", "string", "mixed", "mixed-integer", "empty"):
        raise InputError(f"it holds {column.iloc[0]!r}. Convert it to numbers, text or dates.")
    codes, distinct = pd.factorize(column if holds in ("U", "string") else column.map(level_label))
    return from_labels("text", codes, list(distinct))


def conform(value: Value, kind: Kind) -> Value:
    """A column of new data as the `kind` that it had in the fitted data."""
    if value.kind == kind:
        return value
    if kind in ("text", "factor"):
        return as_factor(value)._replace(kind=kind)
    if value.labelled:
        value = recode(value, used_levels(value))
        if kind == "date":
            return Value(kind, _days(list(value.levels))[value.data])
        if kind == "logical":
            value = from_labels("text", value.data, [level.upper() for level in value.levels])
            return Value(kind, recode(value, _LOGICAL_LEVELS).data.astype(np.float64))
        return spelt_numbers(value)
    if "date" in (kind, value.kind) or (kind == "logical" and not np.isin(value.data, (0, 1)).all()):
        raise InputError(f"it holds {value.kind} values, but the fitted data had {kind} values.")
    return Value(kind, value.data)
