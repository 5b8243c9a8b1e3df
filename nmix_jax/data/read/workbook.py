"""Read one sheet of an Excel workbook as a table of text cells."""

import io
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

import pandas as pd
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import column_index_from_string

from nmix_jax.data.read.header import SEARCHED, Body, Record, filled, find_header, recognised, to_table, with_empty_rows
from nmix_jax.data.read.opening import reading_as
from nmix_jax.data.tables.numerals import evident_mark
from nmix_jax.data.tables.source import Source, find
from nmix_jax.errors import InputError, unknown

Worksheet: TypeAlias = Any
"""openpyxl does not export the class of a read-only sheet."""


def read_workbook(
    data: bytes, sheet: str | int | None, expected: Collection[str], source: Source
) -> tuple[pd.DataFrame, Source]:
    """The table on the chosen sheet, or on the only one that looks like the table wanted."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        with reading_as("an xlsx workbook", source.title):
            reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
            reader.read()
            page = _choose(reader.wb.worksheets, sheet, expected, source)
        if len(reader.wb.worksheets) > 1:
            source = replace(source, file=f"{source.file} (sheet {page.title!r})")
        with reading_as("an xlsx workbook", source.title):
            top = page.iter_rows(max_row=SEARCHED, values_only=True)
            mark = evident_mark(value for values in top for value in values if isinstance(value, str))
            source = replace(source, likely_decimal=mark or ".")
            records = list(_rows(page, source))
            # A read-only sheet shows neither formulas nor merged cells, so those are sought in its XML.
            paths = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
            markup = reader.archive.read(paths[page.title])
    if pending := re.search(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>', markup):
        raise InputError(
            f"Cell {pending[1].decode()} of {source.file} is a formula that has never been calculated. "
            "Open the file in a spreadsheet program and save it."
        )
    at = find_header(records[:SEARCHED], expected, source)
    width = max(len(cells) for _, cells in records[at:])
    rows = {number: cells + [""] * (width - len(cells)) for number, cells in records[at:]}
    start = records[at][0]
    header = rows.pop(start)
    _fill_merged(rows, markup)
    table = to_table(header, Body.of(rows.items(), width), source)
    if source.keep_empty_rows:
        table = with_empty_rows(table, set(range(start + 1, records[-1][0])).difference(rows))
    return table, source


def _rows(page: Worksheet, source: Source) -> Iterator[Record]:
    """Each row that has something in it, as text, with its number."""
    page.reset_dimensions()  # Some programs record the wrong size.
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [_text(value, source.decimal or source.likely_decimal or ".") for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if filled(cells):
            yield number, cells


def _text(value: object, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _choose(pages: list[Worksheet], sheet: str | int | None, expected: Collection[str], source: Source) -> Worksheet:
    titles = [page.title for page in pages]
    if sheet is not None:
        if not isinstance(sheet, int) and (title := find(sheet, titles)) is not None:
            return pages[titles.index(title)]
        if sheet in titles:
            return pages[titles.index(sheet)]
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(pages):
            return pages[int(sheet) - 1]
        raise unknown("sheet", sheet, titles)
    tops = {page.title: list(islice(_rows(page, source), 50)) for page in pages}
    scores = {title: max(recognised(c, expected) for _, c in top) for title, top in tops.items() if top}
    best = max(scores.values(), default=0)
    likely = [title for title, score in scores.items() if score >= min(best, 2)]
    if len(likely) > 1:
        raise InputError(
            f"{source.file} has several sheets that could hold the table: {', '.join(map(repr, likely))}. "
            "Choose one with table=."
        )
    return pages[titles.index(likely[0]) if likely else 0]


def _fill_merged(rows: dict[int, list[str]], markup: bytes) -> None:
    """Give a cell that is merged down a column to each of the rows it covers."""
    for letters, top, bottom in re.findall(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"', markup):
        place = column_index_from_string(letters.decode()) - 1
        first = rows.get(int(top), [])
        if place < len(first):
            for number in range(int(top) + 1, int(bottom) + 1):
                if number in rows:
                    rows[number][place] = first[place]
