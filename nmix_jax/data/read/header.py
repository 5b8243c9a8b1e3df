"""Find the header among the rows of a text file or a sheet, and make a table of what lies under it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from nmix_jax.data.tables.source import ROW_NAMES, Source, show, tidy
from nmix_jax.data.tables.text import text_of
from nmix_jax.errors import InputError

Record = tuple[int, list[str]]
"""A line or row number, and its cells."""

SEARCHED = 200
"""How many rows are searched for the header."""

_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d*)?\s*")


def filled(cells: Sequence[str]) -> int:
    """How many cells are not empty."""
    return sum(bool(cell.strip()) for cell in cells)


def recognised(cells: Sequence[str], expected: Collection[str]) -> int:
    """How many of the `expected` names, given in lower case, are among the cells."""
    return len({tidy(cell).casefold() for cell in cells}.intersection(expected))


def find_header(records: Sequence[Record], expected: Collection[str]) -> int:
    """The position of the header: the row with most expected names, else the first as full as the data."""
    sizes = [filled(cells) for _, cells in records]
    usual = Counter(size for size in sizes if size > 1 or max(sizes) == 1).most_common(1)[0][0]
    names = [at for at, (_, cells) in enumerate(records) if filled(cells) and not any(map(_NUMBER.fullmatch, cells))]
    scores = {at: recognised(records[at][1], expected) for at in {*names, *range(min(len(records), 30))}}
    best = max(scores, key=lambda at: (scores[at], sizes[at], -at))
    if scores[best] > 1 or (scores[best] and sizes[best] >= usual):
        return best
    return next(at for at, size in enumerate(sizes) if size >= max(usual - 1, min(usual, 2)))


def check_header(records: Sequence[Record], at: int, source: Source) -> None:
    """Refuse a header that is really data, or that has data above it."""
    number, header = records[at]
    if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in header) > filled(header) and all(
        _NUMBER.fullmatch(cell) for cell in header[1:] if cell.strip()
    ):
        below = [cell for _, cells in records[at + 1 :] for cell in cells]
        if header[0].strip().casefold() not in ("", "site") or not below:
            raise InputError(
                f"{source.file} has no header: {source.unit} {number} holds numbers, not column names. "
                "Add a first row that names the columns, such as site, visit, count."
            )
    for above, cells in records[:at]:
        if filled(cells) >= max(filled(header) - 1, 3) and sum(bool(_NUMBER.fullmatch(c)) for c in cells) > 1:
            raise InputError(
                f"{source.file} has data in {source.unit} {above}, above the header in {source.unit} "
                f"{number}. Move the header to the top, or delete that {source.unit}."
            )


def to_table(header: list[str], cells: list[Any], numbers: NDArray[np.int64], source: Source) -> pd.DataFrame:
    """A table of text indexed by line number, without empty rows and columns or repeats of the header.

    `cells` holds one Arrow string array for each name in `header`.
    """
    index = pd.Index(numbers)
    columns: list[pd.Series] = []
    blank, repeat = np.ones(len(index), dtype=bool), np.ones(len(index), dtype=bool)
    for position, (name, raw) in enumerate(zip(map(tidy, header), cells, strict=True), 1):
        column = pd.Series(pd.arrays.ArrowExtensionArray(raw), index=index, name=name, copy=False)
        if blank.any() or repeat.any() or not name:
            text = text_of(column)
            empty = np.asarray(pc.binary_length(text)) == 0
            blank &= empty
            if repeat.any():
                repeat[repeat] = np.asarray(pc.equal(pc.utf8_lower(text.filter(repeat)), name.lower()))
        if not name and empty.all():
            continue
        if not name and columns:
            at = int(empty.argmin())
            raise InputError(
                f"Column {position} has no name, but has {show(column.iloc[at])} in "
                f"{source.row(column, at)}. Name the column in the header, or remove the stray cell."
            )
        columns.append(column if name else column.rename(ROW_NAMES))
    table = pd.DataFrame({at: column.array for at, column in enumerate(columns)}, index=index, copy=False)
    table.columns = pd.Index([column.name for column in columns])
    return table[~(blank | repeat)] if (blank | repeat).any() else table


def with_empty_rows(table: pd.DataFrame, numbers: Iterable[int]) -> pd.DataFrame:
    """The result of `to_table`, with a row of empty cells put back at each of these line numbers."""
    return table.reindex(table.index.union(pd.Index(list(numbers), dtype=np.int64)), fill_value="")
