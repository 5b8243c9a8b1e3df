"""Give a column of counts or of a covariate its type, or say which cell prevents it."""

import contextlib
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pandas.api import types

from nmix_jax.data.tables.dates import parse_dates
from nmix_jax.data.tables.names import names_date
from nmix_jax.data.tables.numerals import parse_numbers
from nmix_jax.data.tables.source import Source, show
from nmix_jax.data.tables.text import composed, factorized, matches, spell, text_of, without
from nmix_jax.errors import InputError, warn

TypedColumn: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray

LARGEST_COUNT = 2**53

MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NaT", "NULL", "null", "\\N")
"""Missing in a column of any type."""
MISSING_COUNT = (*MISSING_TEXT, "na", "Na", "N/a", "n.a.", "N.A.", "NAN", "Null", "#NV", ".", "?", "missing")
"""Missing among counts. A dash or "none" is not here, because people also write zero that way."""
MISSING_NUMBER = (*MISSING_COUNT, "Missing", "None", "-", "--", "–", "—", "ND", "nd", "n.d.")
"""Missing among numbers, dates and booleans."""

_SERIALS = (25_569, 54_789)  # Excel's numbers for the years 1970 to 2049.
_BOOLEANS = {"true": True, "false": False, "t": True, "f": False}
_WITH_UNIT = r"^(?:[+-]?\d[\d.,]*(?: ?%| ?°[CF]?| [a-zA-Z/²]{1,4}|[ck]?m|ha| ?[$€£])|-?[$€£] ?\d[\d.,]*)$"


def may_be_text(column: pd.Series | pd.Index) -> bool:
    """Whether a column is stored as strings, categories or any objects."""
    return column.dtype.kind in "OU"


def is_number(column: pd.Series) -> bool:
    """Whether a column is stored as real numbers."""
    return column.dtype.kind in "iuf"


def naive_dates(column: pd.Series) -> NDArray[np.datetime64]:
    """A column stored as dates, by the local clock."""
    return pd.DatetimeIndex(column).tz_localize(None).as_unit("us").to_numpy()


def read_counts(column: pd.Series, source: Source, owner: Callable[[int], str]) -> NDArray[np.float64]:
    """A column of counts, NaN where not surveyed. `owner` names a row's site for messages."""

    def refuse(wrong: NDArray[np.bool_], reason: str) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            others = int(wrong.sum()) - 1
            more = f", and {others} more like it" if others else ""
            raise InputError(f"{source.cell(column, at)} ({owner(at)}){more}. {reason}")

    if is_number(column) or column.dtype.kind == "b":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        text = without(text_of(column), MISSING_COUNT + source.missing)
        flags = _booleans(text)
        if flags is not None:
            return flags.to_numpy(dtype=np.float64, na_value=np.nan)
        parsed = parse_numbers(text, column, source, expected=True)
        assert parsed is not None
        values, stray = parsed
        code = f", or declare it as a code for that with missing={show(column.iloc[int(stray.argmax())])}"
        refuse(
            stray,
            "A count must be a number. Write 0 if none were seen. If the visit was not made, leave the cell "
            f"empty{code if source.file else ''}.",
        )
    values = without_codes(values, source)
    code = " (or declare its code with missing=)" if source.file else ""
    refuse(values < 0, f"A count cannot be negative. Leave the cell empty if the visit was not made{code}.")
    large = values > LARGEST_COUNT
    for at in np.flatnonzero(values == LARGEST_COUNT):  # 2**53 + 1 rounds down to this.
        with contextlib.suppress(InvalidOperation):
            large[at] = Decimal(str(column.iloc[at])) > LARGEST_COUNT
    refuse(large, "That count is too large: the limit is 2**53. Correct the cell.")
    refuse(values > np.floor(values), "A count must be a whole number. Give raw counts, not means or rates.")
    return values + 0.0  # A copy, in which -0 is 0.


def read_covariate(column: pd.Series, source: Source) -> TypedColumn:
    """A covariate as an array of float64, booleans, dates, strings or categories."""
    if column.name in source.text:
        return _strings(composed(without(text_of(column), ("", "NA", *source.missing))))
    if isinstance(column.dtype, pd.CategoricalDtype):
        kept = [spell(level).strip() not in source.missing for level in column.cat.categories]
        return column.array if all(kept) else column.cat.set_categories(column.cat.categories[kept]).array
    if column.dtype.kind == "b":
        return column.astype("boolean").array if column.hasnans else column.to_numpy(dtype=bool)
    if column.dtype.kind == "M":
        return naive_dates(column)
    if column.dtype.kind == "m":
        return column.array
    if is_number(column):
        return _checked(column.to_numpy(dtype=np.float64, na_value=np.nan), column, source)
    return _covariate_from_text(column, source)


def _covariate_from_text(column: pd.Series, source: Source) -> TypedColumn:
    """Numbers, booleans or dates if most cells spell those, and otherwise the names of groups."""
    text = text_of(column)
    bare = without(text, MISSING_NUMBER + source.missing)
    words = without(text, (("",) if source.typed else MISSING_TEXT) + source.missing)
    if bare.null_count == len(bare):
        return np.full(len(bare), np.nan) if words.null_count == len(words) else _strings(words)
    if (parsed := parse_numbers(bare, column, source)) is not None:
        values, stray = parsed
        if stray.any():
            at = int(stray.argmax())
            fix = (
                f"declare it with missing={show(column.iloc[at])}, or, if the column holds names, read it "
                f"with text={column.name!r}"
                if source.file
                else "or, if the column holds names, convert it with .astype('category')"
            )
            raise InputError(f"{source.cell(column, at)}, among numbers. Correct or empty the cell, {fix}.")
        # Whole numbers that were stored as text on purpose are codes, as after `.astype(str)`.
        if not (source.typed and types.infer_dtype(column) == "string" and not (values % 1 > 0).any()):
            return _checked(values, column, source)
    elif (flags := _booleans(bare)) is not None:
        return flags if bare.null_count else flags.to_numpy(dtype=bool)
    elif (dates := parse_dates(bare, column, source)) is not None:
        return dates
    words = composed(words)
    _doubt_levels(words, column, source)
    return _strings(words)


def _strings(text: pa.Array) -> TypedColumn:
    return text.to_pandas().array


def _booleans(text: pa.Array) -> pd.arrays.BooleanArray | None:
    """A column of TRUE and FALSE as a nullable array, or None. A column of only F or only T is text."""
    if not all(cell.lower() in _BOOLEANS for cell in text[:20].to_pylist() if cell is not None):
        return None
    codes, distinct = factorized(text)
    words = [word.lower() for word in distinct.to_pylist()]
    if words in ([], ["f"], ["t"]) or not all(word in _BOOLEANS for word in words):
        return None
    flags = np.array([_BOOLEANS[word] for word in words])
    return pd.arrays.BooleanArray(flags[codes], mask=codes < 0)


def without_codes(values: NDArray[np.float64], source: Source) -> NDArray[np.float64]:
    """NaN in place of each number that the user declared as a code for a missing value."""
    for code in source.missing:
        with contextlib.suppress(ValueError):
            values = np.where(values == float(code), np.nan, values)
    return values


def _checked(values: NDArray[np.float64], column: pd.Series, source: Source) -> NDArray[np.float64]:
    """Refuse infinities, and point out what looks like a code for a missing value."""
    values = without_codes(values, source)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{source.first_cell(column, infinite)}. A covariate cannot be infinite: correct the "
            "cell, or empty it if the value is unknown."
        )
    low = values <= -500
    if low.any() and values[low].min() == values[low].max() in (-999, -9999, -99999):
        fix = f"declare it with missing={values[low][0]:.0f}" if source.file else "replace it with NaN"
        warn(f"{source.first_cell(column, low)}, read as a number. If it means unknown, {fix}.")
    if names_date(str(column.name)):
        _doubt_serials(values, column, source)
    return values


def _doubt_serials(values: NDArray[np.float64], column: pd.Series, source: Source) -> None:
    serial = (values >= _SERIALS[0]) & (values < _SERIALS[1])
    if serial.any() and (serial | np.isnan(values)).all():
        date = np.datetime64("1899-12-30") + int(values[serial][0])
        warn(
            f"{source.first_cell(column, serial)}, which is how Excel stores the date {date}, but is read as a "
            f"number. Format the column as dates, or write as.Date({column.name}, origin = '1899-12-30') in formulas."
        )


def _doubt_levels(words: pa.Array, column: pd.Series, source: Source) -> None:
    """Warn of text that is probably not the set of groups it will be taken for."""
    levels = words.unique().drop_null()
    if len(levels) > 5 and matches(levels, _WITH_UNIT).all():
        warn(
            f"{source.first_cell(column, np.asarray(words.is_valid()))}. Because of the unit, the "
            "column is read as names of groups. Remove the unit from its cells to use it as a number."
        )
    if len(levels) <= 50:
        seen: dict[str, str] = {}
        for level in levels.to_pylist():
            if len(level) > 2 and (other := seen.setdefault(level.casefold(), level)) != level:
                warn(
                    f"Column {column.name!r} has both {other!r} and {level!r}, read as different groups. "
                    "If they are the same, spell them alike."
                )
                break
