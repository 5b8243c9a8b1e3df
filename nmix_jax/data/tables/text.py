"""Columns as Arrow arrays of strings, in which a whole column is trimmed or matched at once."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nmix_jax.data.tables.source import show

_SPACE = " \t\r\n\xa0\u200b\u202f\u3000\ufeff"


def text_of(column: pd.Series) -> pa.Array:
    """Any column as trimmed strings, null where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return text_of(pd.Series(column.cat.categories)).take(pa.array(codes, mask=codes < 0))
    try:
        text = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        text = None
    if text is None or text.type not in (pa.string(), pa.large_string()):
        cells = [None if gone else spell(cell) for cell, gone in zip(column, column.isna(), strict=True)]
        text = pa.array(cells, pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    return pc.utf8_trim(text, _SPACE)


def spell(cell: object) -> str:
    """Any cell as valid Unicode."""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return cell.encode(errors="backslashreplace").decode()
    return show(cell)


def matches(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which cells match a regular expression. Nulls do not."""
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def without(text: pa.Array, spellings: Iterable[str]) -> pa.Array:
    """`text` with the given spellings made null."""
    gone = pc.is_in(text, pa.array(list(spellings), text.type))
    return pc.if_else(gone, None, text) if gone.true_count else text


def factorized(text: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """Each cell's position among the distinct strings, or -1 for a null, and those strings as they first appear."""
    encoded = text.dictionary_encode()
    return np.asarray(encoded.indices.fill_null(-1)), encoded.dictionary


def composed(text: pa.Array) -> pa.Array:
    """`text` with one form of accent and of space, so that names that look equal are."""
    if not pc.ascii_is_printable(text).false_count and not pc.match_substring(text, "  ").true_count:
        return text
    encoded = text.dictionary_encode()
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in encoded.dictionary.to_pylist()]
    return pa.array(names, text.type).take(encoded.indices)
