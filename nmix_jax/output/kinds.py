"""Telling an earlier result from any other file, so that a result replaces only one of its own kind."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, is_marked, writable
from nmix_jax.output.tables import survey_table, write_table

_ENDS = 2000
"""The bytes at each end of a file in which its marks are looked for."""


class OutputKind(NamedTuple):
    """What a file holds, as a message names it, and a test of whether an existing file does.

    A table that could pass for the user's own has a `mark`. Then `matches` is only a first look, and
    `write_output` has the last word.
    """

    name: str
    matches: Callable[[Path], bool]
    mark: str | None = None


def check_replaceable(path: PathLike, kind: OutputKind) -> None:
    """Refuse a path that cannot be written, or that holds anything but an earlier output of this kind."""
    target = writable(path)
    if not target.exists() or not target.stat().st_size:
        return
    try:
        own = _has_mark(target, kind) or kind.matches(target)
    except Exception:  # Each format's library has its own errors for a file of another.
        own = False
    if not own:
        raise _refusal(target, kind)


def write_output(table: pd.DataFrame, path: PathLike, kind: OutputKind) -> None:
    """Write a table and mark it, over nothing but a file with that mark. A file with the same cells is left alone."""
    check_replaceable(path, kind)
    target = writable(path)
    if not target.exists() or not target.stat().st_size or _has_mark(target, kind):
        write_table(table, path, kind=kind.mark)
    elif not _cells(target).equals(_as_written(table, target.suffix)):
        raise _refusal(target, kind)


def _has_mark(path: Path, kind: OutputKind) -> bool:
    return kind.mark is not None and is_marked(path, kind.mark)


def _refusal(path: Path, kind: OutputKind) -> InputError:
    reason = (
        f"is not known to be {kind.name} that nmix wrote and nobody has edited" if kind.mark else f"is not {kind.name}"
    )
    return InputError(f"Will not write over {path}, which {reason}. Choose another name, or delete it.")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_ENDS)


def _is_saved_result(path: Path) -> bool:
    return re.match(rb"(?s)PK.{28}result\.json", _start(path)) is not None


def _is_report(path: Path) -> bool:
    return _start(path).startswith(b"<!DOCTYPE html>") and b"Written by nmix_jax" in path.read_bytes()[-_ENDS:]


def _is_draws(path: Path) -> bool:
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        return "posterior" in file.groups


def _cells(path: Path, rows: int | None = None) -> pd.DataFrame:
    """The text of a table that `write_table` could have written."""
    if path.suffix.lower() == ".xlsx":
        (sheet,) = pd.read_excel(path, None, dtype=str, na_filter=False, nrows=rows, engine="openpyxl").values()
        return sheet
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    return pd.read_csv(path, sep=delimiter, dtype=str, na_filter=False, nrows=rows, compression=None)


def _table(name: str, header: str) -> OutputKind:
    """A table known by its header, which is a pattern for the names of its columns joined by commas."""

    def matches(path: Path) -> bool:
        names = [re.sub(r"\.\d+$", "", str(name)) for name in _cells(path, 1).columns]  # pandas numbers repeats.
        return re.fullmatch(header, ",".join(name.replace(",", ";") for name in names), re.DOTALL) is not None

    return OutputKind(name, matches)


def _as_written(table: pd.DataFrame, suffix: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, "table" + suffix))
        return _cells(path)


def copy_of(survey: Survey, name: str) -> OutputKind:
    """The survey itself. Nothing but its cells tells it from field data."""
    return OutputKind(name, lambda path: _cells(path).equals(_as_written(survey_table(survey), path.suffix)))


def simulation_of(survey: Survey, *, seeded: bool) -> OutputKind:
    """Nothing in its cells tells a simulation from another species' counts. Only a seeded one can come out alike."""

    def may_repeat(path: Path) -> bool:
        if not seeded:
            return False
        rows = _as_written(survey_table(survey), path.suffix).drop(columns="count")
        return _cells(path).drop(columns="count").equals(rows)

    return OutputKind("a simulation", may_repeat, "simulation")


SAVED_RESULT = OutputKind("a saved result", _is_saved_result)
REPORT = OutputKind("an earlier report", _is_report)
DRAWS = OutputKind("a netCDF file of posterior draws", _is_draws)
LATENT = _table("a table of each site's abundance", r"site,(?:[^,]*,)*mean,mode,lower,upper")
PREDICTIONS = _table("a table of predictions", r"(?!(?:.*,)?parameter,term,)(?:.*,)?estimate,se,lower,upper")
RESIDUALS = _table("a table of residuals", r"site,(?:(?:season|visit|category|state|stage),)*residual")
FITTED = _table("a table of fitted counts", r"site,(?:(?:season|visit|category),)*count,fitted,residual,pearson(?:,p)?")
REPLICATES = _table("a table of bootstrap replicates", r"replicate(?:,\w+ [^,]+)+")
POWER = _table("a table of power", r"sites,visits,parameter,term,truth,.*")
COEFFICIENTS = _table("a table of many fits' coefficients", r"column,parameter,term,estimate,.*")
