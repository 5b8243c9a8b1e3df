"""Read a survey from a file, or the columns of any other table."""

import io
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from nmix_jax.data.read.charset import to_utf8
from nmix_jax.data.read.delimited import read_delimited
from nmix_jax.data.read.opening import load, reading_as
from nmix_jax.data.survey import Survey, from_table
from nmix_jax.data.tables.long import long_table
from nmix_jax.data.tables.source import ROLES, Source, as_names, columns_of, find, index_as_columns, require
from nmix_jax.data.tables.wide import evident_counts, families, wide_table
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.files import PathLike

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    rb"(?s)PK.{28}mimetype": "an OpenDocument file",
    rb"%PDF-": "a PDF document",
    rb"(?i)\s*<(?:!doctype|html|\?xml|table)": "a web page or XML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
}


def read_survey(
    path: PathLike,
    *,
    site: str | None = None,
    season: str | None = None,
    visit: str | None = None,
    category: str | None = None,
    count: str | None = None,
    counts: str | Sequence[str] | None = None,
    visit_covariates: Mapping[str, str | Sequence[str]] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
    table: str | int | None = None,
) -> Survey:
    """Read a survey from a CSV, TSV, xlsx, Parquet, rds or RData file. The format is found from the contents.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        site: The site column. This and the next four default to the column of the same name, in any case.
        season: The season column, if any.
        visit: The visit column, if any.
        category: The category column, if any.
        count: The count column of a long table.
        counts: The count columns of a wide table in visit order, or their prefix, as in `Survey.from_wide`.
            An evident family such as y.1, y.2 or count1, count2 is found without it.
        visit_covariates: The columns or prefix of each visit covariate of a wide table.
        encoding: The text encoding, such as "cp1250", of a file that is neither UTF-8 nor UTF-16.
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other is then a thousands separator.
        dayfirst: Whether 03/04/2024 is the 3rd of April.
        missing: Further codes for a missing count or covariate, such as -999.
        text: Covariates to read as names of groups, even if they look like numbers or dates. In a wide
            table, a prefix stands for its columns.
        table: The sheet of a workbook (its name, or its number from 1) or the data frame in an RData file.

    Raises:
        InputError: If the file cannot be read, or could be read in more than one way.
    """
    given = {"site": site, "season": season, "visit": visit, "category": category, "count": count}
    expected = [*ROLES, *(name for name in given.values() if name is not None), *as_names(counts, "counts")]
    columns, source = read_columns(
        path,
        expected,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=missing,
        text=text,
        table=table,
    )
    wide = counts is not None or visit_covariates is not None
    if wide and (count is not None or visit is not None):
        raise InputError(
            "count= and visit= are for a long table, and counts= and visit_covariates= for a wide one. "
            "Use one pair or the other."
        )
    if not wide and count is None and visit is None and not (find("count", columns) or find("visit", columns)):
        wide = evident_counts(columns) is not None
    if wide:
        return from_table(wide_table(columns, counts, given, visit_covariates, source))
    if count is None and visit is None and not find("visit", columns) and (prefix := evident_counts(columns)):
        warn(
            f"{source.file} is read as one visit to each site, with the counts in its count column. If that is a total "
            f"and the {prefix!r} columns are the visits, say so with counts={prefix!r}. If not, pass count='count'."
        )
    return from_table(long_table(columns, given, source))


def read_columns(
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
) -> tuple[dict[str, pd.Series], Source]:
    """The columns of a file in any format, not yet typed. `expected` names help to find its header.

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
    codes = as_names(missing, "missing")
    source = Source(file, decimal=decimal, dayfirst=dayfirst, missing=codes, keep_empty_rows=keep_empty_rows)
    wanted = {name.casefold() for name in as_names(list(expected), "columns")}
    frame, source = _read_frame(data, source, wanted, table=table, encoding=encoding, delimiter=delimiter)
    columns = columns_of(frame, source)
    return columns, replace(source, text=_text_columns(as_names(text, "text"), columns))


def _read_frame(
    data: bytes,
    source: Source,
    expected: Collection[str],
    *,
    table: str | int | None,
    encoding: str | None,
    delimiter: str | None,
) -> tuple[pd.DataFrame, Source]:
    """The table in a file, whose first bytes tell its format. A format's library is imported only when needed."""
    file = source.title
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, data[:1000]):
            raise InputError(f"{file} is {kind}, which cannot be read. Save the table as CSV or xlsx.")
    if re.match(rb"(?s)PK.{28}result\.json", data):
        raise InputError(f"{file} is a saved result, not a table. Open it with nmix_jax.load, or nmix show.")
    if data.startswith(b"PK\x03\x04"):
        from nmix_jax.data.read.workbook import read_workbook

        return read_workbook(data, table, expected, replace(source, typed=False))
    if re.match(rb"RD[XA][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}", data):
        from nmix_jax.data.read.rfiles import read_r

        return _numbered(read_r(data, None if table is None else str(table), encoding, file)), source
    if table is not None:
        raise InputError(f"table= is for workbooks and RData files, and {file} is neither. Leave it out.")
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return _numbered(_read_parquet(data, file)), source
    return read_delimited(to_utf8(data, encoding, file), delimiter, expected, replace(source, unit="line", typed=False))


def _text_columns(wanted: Iterable[str], names: Collection[str]) -> tuple[str, ...]:
    """The columns that `text=` names, each in full or by the prefix of a numbered family."""
    numbered = families(names)
    found = []
    for name in wanted:
        if find(name, names) is None and name.casefold() in numbered:
            found += [member for _, member in numbered[name.casefold()]]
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
