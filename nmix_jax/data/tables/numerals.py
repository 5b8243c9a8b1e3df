"""Numbers written as text, in any locale's style. Whole columns are handled at once, in Arrow."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nmix_jax.data.tables.source import Source
from nmix_jax.data.tables.text import matches
from nmix_jax.errors import InputError

_STYLE = (
    r"^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[GROUP '’]\d{3})+)(?:[MARK]\d*)?|[MARK]\d+)(?:[eE][+-]?\d+)?$"
    r"|^[+-]?(?i:inf|infinity)$"
)
_PATTERNS = {
    ".": _STYLE.replace("GROUP", ",").replace("MARK", "."),
    ",": _STYLE.replace("GROUP", ".").replace("MARK", ","),
}
"""What a number looks like, by decimal mark."""

_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
"""A number such as 1,234, whose value depends on the decimal mark."""


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of those cells that can be read only one way, if they agree."""
    text = "\n".join(cell.strip() for cell in cells)
    marks = set(re.findall(rf"(?!{_EITHER})^[+-]?\d+([.,])\d+$", text, re.MULTILINE))
    return str(marks.pop()) if len(marks) == 1 else None


def _plain_numbers(text: pa.Array, source: Source) -> NDArray[np.float64] | None:
    """The values of a column written the way programs write numbers, or None. This is the fast path."""
    mark = source.decimal or source.likely_decimal
    try:
        text[:50].cast(pa.float64())  # A cast is slow to fail, so try a little first.
        values = np.asarray(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if mark == "." or not matches(text, r"\.").any() else None


def parse_numbers(
    text: pa.Array, column: pd.Series, source: Source, *, expected: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.bool_]] | None:
    """The values of `text`, the cells of `column`, and which of them are neither null nor a number.

    Unless numbers are `expected`, a column that is mostly something else gives None.
    """
    filled = np.asarray(text.is_valid())
    if (values := _plain_numbers(text, source)) is not None:
        return values, np.zeros_like(filled)
    text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), "[\xa0\u202f\u2009]", " ")
    fits = {mark: matches(text, pattern) for mark, pattern in _PATTERNS.items()}
    numeric = fits["."] | fits[","]
    if not expected and not _mostly(text, numeric, filled):
        return None
    mark = source.decimal or _decimal_mark(text, fits, column, source)
    if (other := numeric & ~fits[mark]).any():
        raise InputError(
            f"{source.first_cell(column, other)}, but the decimal mark is {mark!r}"
            f"{'' if source.decimal else ' elsewhere in the column'}. Write all numbers the same way."
        )
    text = pc.if_else(pa.array(numeric), text, None)
    text = pc.replace_substring_regex(text, "[, '’]" if mark == "." else "[. '’]", "")
    return np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64())), filled & ~numeric


def _mostly(text: pa.Array, numeric: NDArray[np.bool_], filled: NDArray[np.bool_]) -> bool:
    """Whether numbers are the rule, by cells or by distinct values."""
    if not numeric.any() or 2 * numeric.sum() >= filled.sum():
        return bool(numeric.any())
    return len(text.filter(numeric).unique()) > 3 * len(text.filter(filled & ~numeric).unique())


def _decimal_mark(text: pa.Array, fits: dict[str, NDArray[np.bool_]], column: pd.Series, source: Source) -> str:
    """The decimal mark that a column's own cells prove, else the one that the file suggests."""
    points = (fits["."] & ~fits[","]).sum()
    commas = (fits[","] & ~fits["."]).sum()
    if points or commas:
        return "." if points >= commas else ","
    likely = source.likely_decimal
    doubtful = matches(text, _EITHER)
    if likely is not None:
        doubtful = doubtful & ~matches(text, f"[{likely}]")
    if doubtful.any():
        fix = "Say which with decimal='.' or decimal=','" if source.file else "Convert the column to numbers"
        raise InputError(
            f"{source.first_cell(column, doubtful)}, where the mark could be a decimal mark or a "
            f"thousands separator. {fix}."
        )
    return likely or "."
