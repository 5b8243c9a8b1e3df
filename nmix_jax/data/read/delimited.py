"""Split CSV and other delimited text into a table of text cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nmix_jax.data.read.header import SEARCHED, Body, Record, filled, find_header, recognised, to_table, with_empty_rows
from nmix_jax.data.tables.numerals import evident_mark
from nmix_jax.data.tables.source import Source
from nmix_jax.data.tables.text import matches
from nmix_jax.errors import InputError

DELIMITERS = (",", ";", "\t", "|", " ")
BULK = 200_000
"""Bytes above which a regular file is split by Arrow, which is faster once it is loaded."""
_GUARDED = r"(^|;)'('*[-=+@\t\n])"
"""The apostrophe with which an exported table keeps a spreadsheet from running its text."""


def read_delimited(
    data: bytes, delimiter: str | None, expected: Collection[str], source: Source
) -> tuple[pd.DataFrame, Source]:
    """The table in UTF-8 `data`, and `source` with the decimal mark that the file suggests."""
    if declared := re.match(rb'"?sep=([^\n])"?[,;\t]*(?=\n)', data, re.IGNORECASE):
        delimiter = delimiter or declared[1].decode("latin-1")
        data = data[declared.end() :]
    delimiter = delimiter or _sniff(data, expected, source)
    records = _records(data, delimiter, source)
    top = list(islice(records, SEARCHED))
    at, header = find_header(top, expected, source)
    start = top[at][0]
    sample = top[at + 1 :]
    header = _match_width(header, sample, data, start, delimiter)

    body = _split_bulk(data, start, len(header), delimiter) if len(data) > BULK else None
    if body is None:
        body = Body.of(_full_rows(chain(sample, records), header, delimiter, source), len(header))
    if b"'" in data and re.search(rb"'[-=+@\t\n]", data):
        header = [re.sub(_GUARDED, r"\1\2", name) for name in header]
        body = body._replace(columns=[pc.replace_substring_regex(cells, _GUARDED, r"\1\2") for cells in body.columns])
    likely = evident_mark(cell for _, row in sample for cell in row) or (None if delimiter == ";" else ".")
    table = to_table(header, body, source)
    if source.keep_empty_rows:
        table = with_empty_rows(table, _empty_lines(data, start, delimiter, len(header)))
    return table, replace(source, likely_decimal=likely)


def _empty_lines(data: bytes, start: int, delimiter: str, width: int) -> list[int]:
    """The lines after `start` that hold only empty cells.

    A bare line is one too, unless the file has empty rows with delimiters in them, or is double-spaced.
    """
    if not re.search(rb'\n[ "%s]*\n' % re.escape(delimiter.encode()), data.rstrip(b"\n") + b"\n"):
        return []
    reader = csv.reader(io.StringIO(data.decode().rstrip("\n ")), delimiter=delimiter, skipinitialspace=True)
    empty = [(reader.line_num, len(cells)) for cells in reader if not filled(cells) and reader.line_num > start]
    numbers = [number for number, _ in empty]
    delimited = [number for number, cells in empty if cells > 1]
    double_spaced = numbers == list(range(start + 1, reader.line_num, 2))
    return delimited if width > 1 and (delimited or double_spaced) else numbers


def _records(data: bytes, delimiter: str, source: Source, *, strict: bool = True) -> Iterator[Record]:
    """Each row that has something in it, with the number of its first line."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:  # Padding after a closing quote is harmless, but the strict reader refuses it.
        padding = re.compile(rf'(?<!")" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or filled(cells)):
                if strict and reader.line_num > number:
                    _check_quote(cells, number, delimiter, source)
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        if strict:
            raise _bad_quote(number, source) from None


def _bad_quote(number: int, source: Source) -> InputError:
    return InputError(
        f'A quotation mark (") in line {number} of {source.file} is not closed where its cell ends. '
        "Remove it, or close it and double any quotation marks inside the cell."
    )


def _check_quote(cells: list[str], number: int, delimiter: str, source: Source) -> None:
    """Refuse a quoted cell that has swallowed whole rows, as happens between two ditto marks."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            parts = line.split(delimiter)
            if len(parts) >= len(cells) > 2 and any(part.isdigit() for part in parts):
                raise _bad_quote(number, source)


def _sniff(data: bytes, expected: Collection[str], source: Source) -> str:
    """The delimiter that reveals the expected names, or failing that gives the most regular table."""
    scores = {}
    for delimiter in DELIMITERS:
        if data.find(delimiter.encode(), 0, 100_000) < 0:
            continue
        rows = [cells for _, cells in islice(_records(data, delimiter, source, strict=False), 60)]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (1, 0)
        named = max((recognised(cells, expected) for cells in rows if len(cells) > 1), default=0)
        regular = width > 1 and 2 * agreeing > len(rows)
        if regular or (named and delimiter != " "):
            proper = regular and delimiter != " "
            scores[delimiter] = (named and proper, named, proper, agreeing, delimiter != ",")
    return max(scores, key=lambda delimiter: scores[delimiter], default=",")


def _match_width(header: list[str], sample: list[Record], data: bytes, start: int, delimiter: str) -> list[str]:
    """The header, with an empty name where every row has one more cell for an evident reason."""
    rows = [cells for _, cells in sample if cells != header and not _is_comment(cells)]
    if not rows or any(len(cells) <= len(header) for cells in rows):
        return header
    if not any(filled(cells[len(header) :]) for cells in rows):  # Each line ends in a delimiter.
        return header + [""] * (max(map(len, rows)) - len(header))
    # R's write.table puts a row name before each row, and no name for it in the header.
    as_r_writes = delimiter != "," or data[:100_000].split(b"\n", start)[start - 1 :][0].startswith(b'"')
    distinct = len({cells[0] for cells in rows}) == len(rows)
    one_more = all(len(cells) == len(header) + 1 for cells in rows)
    return ["", *header] if as_r_writes and distinct and one_more else header


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def _full_rows(records: Iterator[Record], header: list[str], delimiter: str, source: Source) -> Iterator[Record]:
    """The rows that are not comments, each as wide as the header. Only unnamed empty cells may be absent or extra."""
    width = len(header)
    named = max(at for at, name in enumerate(header, 1) if name.strip())
    for number, cells in records:
        if len(cells) != width:
            if cells[0].startswith("#") and (len(cells) == 1 or _is_comment(cells)):
                continue
            if len(cells) < named or filled(cells[width:]) or (len(cells) > width and not cells[named - 1]):
                raise _ragged(number, cells, named, delimiter, source)
            cells = (cells + [""] * width)[:width]
        yield number, cells


def _ragged(number: int, cells: list[str], width: int, delimiter: str, source: Source) -> InputError:
    fix = (
        f"Put quotation marks around any cell that contains {delimiter!r}, or remove the extra cell"
        if len(cells) > width
        else f"Keep a {delimiter!r} for each empty cell, or delete the line if it is a note"
    )
    return InputError(
        f"The header of {source.file} has {width} columns, but line {number} has {len(cells)}: "
        f"{delimiter.join(cells)[:80]!r}. {fix}."
    )


def _split_bulk(data: bytes, start: int, width: int, delimiter: str) -> Body | None:
    """The rows after line `start`, if each line is exactly one full row. Otherwise None."""
    from pyarrow import csv as arrow

    if delimiter == " " or not delimiter.isascii():
        return None
    begin, end = 0, len(data)
    for _ in range(start):
        begin = data.find(b"\n", begin) + 1
    while end > begin and data[end - 1] in b"\n ":
        end -= 1
    body = pa.py_buffer(data)[begin:end]
    if data.find(b'"', begin) >= 0:  # Arrow forgives misplaced quotation marks, so look for them first.
        mark = f"\\x{ord(delimiter):02x}"
        cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{mark}]*)'
        offsets = pa.py_buffer(np.array([0, len(body)], dtype=np.int64))
        one_string = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
        if not matches(one_string, rf"\A{cell}(?:[\n{mark}]{cell})*\z")[0]:
            return None
    names = [str(at) for at in range(width)]
    try:
        table = arrow.read_csv(
            pa.BufferReader(body),
            arrow.ReadOptions(column_names=names, use_threads=False),
            arrow.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return Body(table.columns, np.arange(start + 1, start + 1 + len(table), dtype=np.int64))
