"""Read one sheet of a workbook as a table of text cells."""

import io
import zipfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from nmix_jax.data.read.header import SEARCHED, Body, Record, filled, find_header, recognised, to_table, with_empty_rows
from nmix_jax.data.read.opening import reading_as, require_modest
from nmix_jax.data.read.sheets import Sheet, Sheets, ods_sheets, xls_sheets, xlsx_sheets
from nmix_jax.data.tables.numerals import evident_mark
from nmix_jax.data.tables.source import Source, find
from nmix_jax.errors import InputError, unknown


def read_workbook(
    data: bytes, wanted: str | int | None, expected: Collection[str], source: Source
) -> tuple[pd.DataFrame, Source]:
    """The table on the chosen sheet, or on the only one that looks like the table wanted."""
    with reading_as("a workbook", source.title):
        sheets = _sheets(data, source.title)
        title = _choose(sheets, wanted, expected, source)
        sheet = sheets[title]()
    if len(sheets) > 1:
        source = replace(source, file=f"{source.file} (sheet {title!r})")
    if sheet.problem:
        raise InputError(f"{source.file} {sheet.problem}")
    likely = evident_mark(value for row in sheet.rows[:SEARCHED] for value in row if isinstance(value, str))
    source = replace(source, likely_decimal=likely or ".")
    mark = source.decimal or likely or "."
    top = list(islice(_records(sheet, mark), SEARCHED))
    at, header = find_header(top, expected, source)
    start = top[at][0]
    _fill_merged(sheet, start)
    rows = sheet.rows[start:]
    columns = [_texts(values, mark) for values in zip(*rows, strict=True)] or [pa.array([], pa.string())] * len(header)
    table = to_table(header, Body(columns, np.arange(start + 1, start + 1 + len(rows), dtype=np.int64)), source)
    if source.keep_empty_rows and len(table):
        empty = (number for number in range(start + 1, table.index[-1]) if _is_empty(sheet.rows[number - 1]))
        table = with_empty_rows(table, empty)
    return table, source


def _sheets(data: bytes, file: str) -> Sheets:
    if not data.startswith(b"PK"):
        return xls_sheets(data, file)
    archive = zipfile.ZipFile(io.BytesIO(data))
    require_modest(sum(member.file_size for member in archive.infolist()), len(data), file)
    return ods_sheets(data, archive, file) if "content.xml" in archive.namelist() else xlsx_sheets(data, archive)


def _is_empty(row: Sequence[object]) -> bool:
    return all(isinstance(value, str) and not value.strip() for value in row)


def _records(sheet: Sheet, mark: str) -> Iterator[Record]:
    """Each row that has something in it, as text, with its number."""
    for number, values in enumerate(sheet.rows, 1):
        if any(value != "" for value in values) and filled(cells := [_text(value, mark) for value in values]):
            yield number, cells


def _text(value: object, mark: str) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e19 else repr(value).replace(".", mark)
    return str(value).removesuffix(" 00:00:00")


def _texts(values: Sequence[object], mark: str) -> pa.Array:
    """A column as text, with each distinct value spelt once."""
    if bool in set(map(type, values)):  # True would pass for 1.
        return pa.array([_text(value, mark) for value in values], pa.string())
    codes, distinct = pd.factorize(np.fromiter(values, object, len(values)), use_na_sentinel=False)
    return pa.array([_text(value, mark) for value in distinct], pa.string()).take(codes)


def _choose(sheets: Sheets, wanted: str | int | None, expected: Collection[str], source: Source) -> str:
    titles = list(sheets)
    if wanted is not None:
        if not isinstance(wanted, int) and (title := find(wanted, titles)) is not None:
            return title if title in sheets else str(wanted)
        if wanted in titles:
            return str(wanted)
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise unknown("sheet", wanted, titles)
    tops = {title: list(islice(_records(sheet(), "."), 50)) for title, sheet in sheets.items()}
    scores = {title: max(recognised(cells, expected) for _, cells in top) for title, top in tops.items() if top}
    best = max(scores.values(), default=0)
    likely = [title for title, score in scores.items() if score >= min(best, 2)]
    likely += [title for title, top in tops.items() if not top and sheets[title]().problem]
    if len(likely) > 1:
        raise InputError(
            f"{source.file} has several sheets that could hold the table: {', '.join(map(repr, likely))}. "
            "Choose one with table=."
        )
    return (likely or titles)[0]


def _fill_merged(sheet: Sheet, start: int) -> None:
    """Give a cell that is merged down a column to each of the rows it covers, from row `start` on."""
    rows = sheet.rows
    for top, column, bottom in sheet.merged:
        if start <= top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                if not _is_empty(row):
                    row[column] = rows[top][column]
