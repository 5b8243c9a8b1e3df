"""Sites, seasons, visits and categories: their distinct labels, in order, and each row's place among them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nmix_jax.data.tables.cells import MISSING_NUMBER, TypedColumn, is_number, naive_dates
from nmix_jax.data.tables.dates import full_years, parse_dates
from nmix_jax.data.tables.order import collated, natural_order, numbered, time_order, word_numbers
from nmix_jax.data.tables.source import Source, listed, show
from nmix_jax.data.tables.text import composed, factorized, matches, text_of, without
from nmix_jax.errors import InputError, warn

LONGEST_GAP = 500
"""The most steps between one surveyed season and the next."""
MOST_EMPTY_SEASONS = 10_000

_INTEGER = r"^(?:0|-?[1-9]\d{0,17})$"


class Labels(NamedTuple):
    """Distinct labels in order, and the position among them of each row's label."""

    codes: NDArray[np.intp]
    labels: pd.Index
    declared: bool = False
    """Whether the order came from a categorical column, and so has to be kept in the table."""

    def name(self, row: int) -> str:
        """A row's label as a message quotes it."""
        return show(self.labels[self.codes[row]])

    def take(self, rows: NDArray[np.integer]) -> "Labels":
        """The same labels, for these rows."""
        return self._replace(codes=self.codes[rows])

    def column(self, role: str) -> TypedColumn:
        """Each row's label."""
        if self.declared:
            return pd.Categorical.from_codes(self.codes, self.labels, ordered=role == "season")
        return self.labels.take(self.codes).array


def read_labels(column: pd.Series, role: str, source: Source) -> Labels:
    """The labels in the column that plays `role`. No row may lack one."""
    if is_number(column):
        _refuse_gaps(~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan)), column, role, source)
        found = _sorted(column.to_numpy())
    elif column.dtype.kind == "M":
        _refuse_gaps(column.isna().to_numpy(), column, role, source)
        found = _sorted(naive_dates(column))
    else:
        found = _from_text(column, role, source)
    if role == "season" and found.labels.dtype.kind in "iu" and not found.declared:
        return _fill_gaps(found, column, source)
    return found


def _refuse_gaps(gaps: NDArray[np.bool_], column: pd.Series, role: str, source: Source) -> None:
    if gaps.any():
        raise InputError(
            f"Column {column.name!r} gives no {role} in {source.row(column, int(gaps.argmax()))}. Every row "
            f"needs its {role}: fill it in, or delete the row if it is a note or a total."
        )


def _sorted(values: np.ndarray) -> Labels:
    if values.dtype.kind == "f":
        integral = (values == np.floor(values)).all() and np.abs(values).max() <= 2**53
        values = values.astype(np.int64 if integral else np.float64)
    elif values.dtype.kind in "iu" and values.dtype != np.uint64:
        values = values.astype(np.int64, copy=False)
    codes, labels = pd.factorize(values, sort=True)
    return Labels(codes, pd.Index(labels))


def _from_text(column: pd.Series, role: str, source: Source) -> Labels:
    timed = role in ("season", "visit")
    blank = ("", "NA") if role == "category" and not source.typed else ("",)
    text = composed(without(text_of(column), MISSING_NUMBER if timed else blank))
    codes, distinct = factorized(text)
    _refuse_gaps(codes < 0, column, role, source)

    values = None
    if matches(distinct, _INTEGER).all():
        values = np.asarray(distinct.cast("int64"))
    elif timed and (values := _as_numbers(distinct)) is not None:
        _refuse_gaps(~np.isfinite(values)[codes], column, role, source)
        if len(np.unique(values)) < len(values) and (values % 1 > 0).any():
            values = None  # 1.1 and 1.10 are different labels.
    if values is not None and role == "visit" and _ordered_otherwise(column, distinct.to_pylist(), values):
        values = None
    if values is not None:
        if role == "season" and matches(distinct, r"^\d\d$").all() and 0 in values and _crosses_century(values):
            values = full_years(values)
        return _sorted(values).take(codes)

    names = distinct.to_pylist()
    if timed and (dates := parse_dates(text, column, source)) is not None:
        return _sorted(dates)
    if role != "site" and isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(dict.fromkeys(_categories(column)))
        if column.cat.ordered or _chosen_order(levels, names, role):
            used = pd.Index(levels).get_indexer(pd.Index(names))
            kept = np.arange(used.min(), used.max() + 1) if role == "season" else np.sort(used)
            return Labels(np.searchsorted(kept, used)[codes], pd.Index(levels).take(kept), declared=True)
    order = _text_order(names, role, column, source)
    return Labels(np.argsort(order)[codes], pd.Index(distinct.take(order).to_pandas()))


def _categories(column: pd.Series) -> list[str]:
    return composed(text_of(pd.Series(column.cat.categories))).to_pylist()


def _ordered_otherwise(column: pd.Series, names: list[str], values: np.ndarray) -> bool:
    """Whether an ordered categorical puts numbers such as 2300, 0000, 0100 in an order of its own."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.cat.ordered:
        return False
    levels = _categories(column)
    by_value = [names[at] for at in np.argsort(values)]
    return levels != sorted(levels) and [level for level in levels if level in names] != by_value


def _chosen_order(levels: list[str], names: list[str], role: str) -> bool:
    """Whether someone put the levels of an unordered categorical in this order. `names` are those in use."""
    if levels in (sorted(levels), sorted(levels, key=str.casefold)):
        return False
    if role == "season":
        return not numbered(names)
    return not (role == "visit" and collated(levels) and time_order(names))


def _as_numbers(text: pa.Array) -> NDArray[np.float64] | None:
    """Labels such as "01", "2.0", "2,5" or "2 024" as numbers, or None if any is something else."""
    if not matches(text, r"^[+-]?(?:\d+|\d{1,3}(?: \d{3})+)(?:[.,]\d+)?(?:[eE][+-]?\d+)?$").all():
        return None
    if matches(text, r"^(?:1[.,]9|2[.,]0)\d\d$").all():  # Years with a thousands separator.
        return np.asarray(pc.replace_substring_regex(text, "[.,]", "").cast("float64"))
    return np.asarray(pc.replace_substring(pc.replace_substring(text, " ", ""), ",", ".").cast("float64"))


def _text_order(names: list[str], role: str, column: pd.Series, source: Source) -> list[int]:
    """The positions of `names` in natural order, provided that it means something for `role`."""
    if (role == "visit" or (role == "season" and word_numbers(names))) and (order := time_order(names)):
        return order
    if role == "season" and len(names) > 1 and not numbered(names):
        odd = next((name for name in names if not name.isdigit()), names[0])
        cell = source.cell(column, composed(text_of(column)).index(odd).as_py())
        raise InputError(
            f"{cell}, and the order in time of the seasons ({listed(names, 5)}) cannot be known. Number the seasons, "
            "or make the column an ordered categorical. If it is only a covariate, rename it."
        )
    return natural_order(names)


def _crosses_century(seasons: np.ndarray) -> bool:
    """Whether the seasons run like the years 98, 99, 00, 01."""
    if seasons.min() < 0 or seasons.max() > 99:
        return False
    years = np.sort(full_years(seasons))
    close_as_years = years[0] < 2000 <= years[-1] and np.diff(years).max() <= 10
    return bool(close_as_years and np.diff(np.sort(seasons)).max() > 40)


def _fill_gaps(found: Labels, column: pd.Series, source: Source) -> Labels:
    """Whole-number seasons are times, so those in which nothing was surveyed exist too."""
    times = found.labels.tolist()
    gaps = [later - earlier for earlier, later in pairwise(times)]
    if gaps and (max(gaps) > LONGEST_GAP or sum(gaps) - len(gaps) > MOST_EMPTY_SEASONS):
        at = gaps.index(max(gaps))
        rare = min(at, at + 1, key=lambda code: int((found.codes == code).sum()))
        raise InputError(
            f"{source.first_cell(column, found.codes == rare)}, which leaves a gap from season "
            f"{times[at]} to {times[at + 1]}. Whole-number seasons are times, so that would be {gaps[at]} "
            "steps. Correct the value, or number the seasons 1, 2, 3, ..."
        )
    if _crosses_century(np.array(times)):
        warn(
            f"Column {column.name!r} is read as {times[-1] - times[0] + 1} seasons, from {times[0]} to {times[-1]}. "
            "If it holds two-digit years, they are out of order: write them in full."
        )
    steps = np.array([time - times[0] for time in times], dtype=np.intp)
    return Labels(steps[found.codes], pd.Index([*range(times[0], times[-1] + 1)]))
