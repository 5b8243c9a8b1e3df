"""The columns of the table in a file, whose contents tell its format."""

import io
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from nmix_jax.data.read.charset import to_utf8
from nmix_jax.data.read.delimited import read_delimited
from nmix_jax.data.read.opening import load, reading_as, unzipped
from nmix_jax.data.tables.across import families, groups
from nmix_jax.data.tables.source import Source, as_names, columns_of, find, index_as_columns, require
from nmix_jax.errors import InputError, unknown
from nmix_jax.files import PathLike

if TYPE_CHECKING:
    from nmix_jax.data.read.robjects import RValue

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_OTHER_FORMATS = {
    rb"(?s)PK.{28}mimetypeapplication/vnd\.oasis\.opendocument\.(?!spreadsheet)": "a document that is no spreadsheet",
    rb"%PDF-": "a PDF document",
    rb"(?i)\s*<(?:!doctype|html|\?xml|table)": "a web page or XML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
}


def read_columns(
    path: PathLike, expected: Iterable[str], *, may_be_empty: bool = False, **options: Any
) -> tuple[dict[str, pd.Series], Source]:
    """The columns of a file in any format, not yet typed. The other arguments are those of `read_content`."""
    content, source = read_content(path, expected, **options)
    return as_columns(content, source, may_be_empty=may_be_empty)


def as_columns(
    content: "pd.DataFrame | RValue", source: Source, *, may_be_empty: bool = False
) -> tuple[dict[str, pd.Series], Source]:
    """The columns of what `read_content` found, and the source with `text` as the names of columns."""
    if not isinstance(content, pd.DataFrame):
        raise InputError(f"{source.title} holds a whole survey, and a plain table is needed here. Save a data frame.")
    columns = columns_of(content, source, may_be_empty=may_be_empty)
    return columns, replace(source, text=_text_columns(source.text, columns))


def read_content(
    path: PathLike,
    expected: Iterable[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
    table: str | int | None = None,
    keep_empty_rows: bool = False,
) -> tuple["pd.DataFrame | RValue", Source]:
    """The table in a file, or a survey as R keeps it. `expected` names help to find the table and its header.

    The options are those of `read_survey`, and `keep_empty_rows` is that of `Source`.
    """
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must be the name of a file, not a {type(path).__name__}. For a table in memory, "
            "use Survey.from_long or Survey.from_wide."
        )
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(str(delimiter), str(delimiter))
        if len(delimiter) != 1 or delimiter in '"\r\n\0' or delimiter.isalnum():
            raise InputError(f"delimiter must be one character such as ';', or 'tab', not {delimiter!r}.")
    location = Path(os.path.expanduser(path))
    data = load(location)
    file = location.name
    if member := unzipped(data, None if table is None else str(table), file):
        data, file = member
        table = None
    source = Source(
        file,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=as_names(missing, "missing"),
        text=as_names(text, "text"),
        keep_empty_rows=keep_empty_rows,
    )
    wanted = {name.casefold() for name in as_names(list(expected), "columns")}
    return _read_frame(data, source, wanted, table=table, encoding=encoding, delimiter=delimiter)


def _read_frame(
    data: bytes,
    source: Source,
    expected: Collection[str],
    *,
    table: str | int | None,
    encoding: str | None,
    delimiter: str | None,
) -> tuple["pd.DataFrame | RValue", Source]:
    """The table in a file, whose first bytes tell its format. A format's library is imported only when needed."""
    file = source.title
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, data[:1000]):
            raise InputError(f"{file} is {kind}, which cannot be read. Save the table as CSV or xlsx.")
    if re.match(rb"(?s)PK.{28}result\.json", data):
        raise InputError(f"{file} is a saved result, not a table. Open it with nmix_jax.load, or nmix show.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from nmix_jax.data.read.workbook import read_workbook

        return read_workbook(data, table, expected, replace(source, typed=False))
    if re.match(rb"RD[XA][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}", data):
        from nmix_jax.data.read.rfiles import read_r

        content = read_r(data, None if table is None else str(table), encoding, file, expected)
        return _numbered(content) if isinstance(content, pd.DataFrame) else content, source
    if table is not None:
        raise InputError(
            f"table= is for workbooks, zip files and RData files, and {file} is none of them. Leave it out."
        )
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return _numbered(_read_parquet(data, file)), source
    return read_delimited(to_utf8(data, encoding, file), delimiter, expected, replace(source, unit="line", typed=False))


def _text_columns(wanted: Iterable[str], names: Collection[str]) -> tuple[str, ...]:
    """The columns that `text=` names, each in full or by the prefix of a numbered family."""
    numbered = groups(names) | {prefix: [name for _, name in own] for prefix, own in families(names).items()}
    found = []
    for name in wanted:
        if find(name, names) is None and name.casefold() in numbered:
            found += numbered[name.casefold()]
        else:
            found.append(require(name, names, "text column"))
    return tuple(found)


def _read_parquet(data: bytes, file: str) -> pd.DataFrame:
    from pyarrow import parquet

    with reading_as("a Parquet file", file):
        return parquet.ParquetFile(io.BytesIO(data)).read(use_threads=False).to_pandas(use_threads=False)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows numbered from 1, as in a viewer."""
    return index_as_columns(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))
