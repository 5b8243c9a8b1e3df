"""Find the header among the rows of a text file or a sheet, and make a table of what lies under it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nmix_jax.data.tables.source import ROW_NAMES, Source, show, tidy
from nmix_jax.data.tables.text import text_of
from nmix_jax.data.tables.wide_guesses import names_sites
from nmix_jax.errors import InputError

Record = tuple[int, list[str]]
"""A line or row number, and its cells."""

SEARCHED = 200
"""How many rows are searched for the header."""

_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d*)?\s*")


class Body(NamedTuple):
    """The strings under each name of a header, and the line or row number of each row."""

    columns: Sequence[pa.Array | pa.ChunkedArray]
    numbers: NDArray[np.int64]

    @classmethod
    def of(cls, records: Iterable[Record], width: int) -> "Body":
        """From rows of `width` cells, taken in batches so that Python need not hold them all."""
        records = iter(records)
        chunks: list[list[pa.Array]] = [[] for _ in range(width)]
        numbers = [np.zeros(0, dtype=np.int64)]
        while batch := list(islice(records, 2_000)):
            lines, rows = zip(*batch, strict=True)
            numbers.append(np.array(lines, dtype=np.int64))
            for column, cells in zip(chunks, zip(*rows, strict=True), strict=True):
                column.append(pa.array(cells, pa.string()))
        return cls([pa.chunked_array(column, pa.string()) for column in chunks], np.concatenate(numbers))


def filled(cells: Sequence[str]) -> int:
    """How many cells are not empty."""
    return sum(bool(cell.strip()) for cell in cells)


def recognised(cells: Sequence[str], expected: Collection[str]) -> int:
    """How many of the `expected` names, given in lower case, are among the cells."""
    return len({tidy(cell).casefold() for cell in cells}.intersection(expected))


def _numerals(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def find_header(records: Sequence[Record], expected: Collection[str], source: Source) -> tuple[int, list[str]]:
    """The position of the header among the first rows of a file, and its names."""
    if not records:
        raise InputError(f"{source.file} is empty. It needs a header and at least one row of data.")
    at = _likeliest_header(records, expected)
    for upper in (at - 1, at):
        if 0 <= upper < len(records) - 1 and (names := _two_rows(records[upper], records[upper + 1], upper == at)):
            _check_header(
                [*records[:upper], (records[upper][0], names), *records[upper + 2 :]], upper, expected, source
            )
            return upper + 1, names
    _check_header(records, at, expected, source)
    return at, records[at][1]


def _two_rows(upper: Record, lower: Record, named_above: bool) -> list[str] | None:
    """The names in a header that has years, say, above visits that are numbered afresh under each.

    If the other columns are `named_above`, the lower row must be empty there, as no row of data would be.
    """
    above, below = ([tidy(cell) for cell in cells] for _, cells in (upper, lower))
    above += [""] * (len(below) - len(above))
    repeated = {name for name, times in Counter(below).items() if name and times > 1}
    if lower[0] != upper[0] + 1 or len(repeated) < 2 or len(above) > len(below):
        return None
    first = min(map(below.index, repeated))
    if named_above and (first == 0 or any(below[:first])):
        return None
    names = []
    heading = ""
    for place, (own, name) in enumerate(zip(above, below, strict=True)):
        heading = own or heading if place >= first else ""
        joined = heading and name and (name in repeated or bool(_NUMBER.fullmatch(name)))
        names.append(f"{heading}.{name}" if joined else name or own)
    return names if len(set(filter(None, names))) == filled(names) and above[first] else None


def _likeliest_header(records: Sequence[Record], expected: Collection[str]) -> int:
    """The row with most expected names, else the first as full as the data."""
    sizes = [filled(cells) for _, cells in records]
    usual = Counter(size for size in sizes if size > 1 or max(sizes) == 1).most_common(1)[0][0]
    names = [at for at, (_, cells) in enumerate(records) if filled(cells) and not _numerals(cells)]
    scores = {at: recognised(records[at][1], expected) for at in {*names, *range(min(len(records), 30))}}
    best = max(scores, key=lambda at: (scores[at], sizes[at], -at))
    if scores[best] > 1 or (scores[best] and sizes[best] >= usual):
        return best
    return next(at for at, size in enumerate(sizes) if size >= max(usual - 1, min(usual, 2)))


def _check_header(records: Sequence[Record], at: int, expected: Collection[str], source: Source) -> None:
    """Refuse a header that is really data, or that has data above it."""
    number, header = records[at]
    numeric = 2 * _numerals(header) > filled(header) and _numerals(header[1:]) == filled(header[1:])
    first = tidy(header[0]).casefold()
    numbered_visits = (not first or first in expected or names_sites(first)) and at + 1 < len(records)
    if numeric and not numbered_visits:
        raise InputError(
            f"{source.file} has no header: {source.unit} {number} holds numbers, not column names. "
            "Add a first row that names the columns, such as site, visit, count. If those numbers are the visits, "
            "name the first column with site=."
        )
    for above, cells in records[:at]:
        if filled(cells) >= max(filled(header) - 1, 3) and _numerals(cells) > 1:
            raise InputError(
                f"{source.file} has data in {source.unit} {above}, above the header in {source.unit} "
                f"{number}. Move the header to the top, or delete that {source.unit}."
            )


def to_table(header: list[str], body: Body, source: Source) -> pd.DataFrame:
    """A table of text indexed by line number, without empty rows and columns or repeats of the header."""
    index = pd.Index(body.numbers)
    columns: list[pd.Series] = []
    blank = np.ones(len(index), dtype=bool)
    repeat = blank.copy()
    for position, (name, raw) in enumerate(zip(map(tidy, header), body.columns, strict=True), 1):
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
