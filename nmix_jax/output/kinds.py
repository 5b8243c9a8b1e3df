"""Telling an earlier result from any other file, so that a result replaces only one of its own kind."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, writable
from nmix_jax.output.tables import write_survey

_ENDS = 2000
"""The bytes at each end of a file in which its marks are looked for."""


class OutputKind(NamedTuple):
    """What a file holds, as a message names it, and a test of whether an existing file does."""

    name: str
    matches: Callable[[Path], bool]


def check_replaceable(path: PathLike, kind: OutputKind) -> None:
    """Refuse a path that cannot be written, or that holds anything but an earlier output of this kind."""
    target = writable(path)
    if not target.exists() or not target.stat().st_size:
        return
    try:
        own = kind.matches(target)
    except Exception:  # Each format's library has its own errors for a file of another.
        own = False
    if not own:
        raise InputError(f"Will not write over {target}, which is not {kind.name}. Choose another name, or delete it.")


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


def _as_written(survey: Survey, suffix: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        write_survey(survey, path := Path(folder, "survey" + suffix))
        return _cells(path)


def copy_of(survey: Survey, name: str) -> OutputKind:
    """The survey itself. Nothing but its cells tells it from field data."""
    return OutputKind(name, lambda path: _cells(path).equals(_as_written(survey, path.suffix)))


def simulation_of(survey: Survey) -> OutputKind:
    """The survey's rows with other counts. A copy of the field data, even a corrected one, has too few others."""

    def matches(path: Path) -> bool:
        found, real = _cells(path), _as_written(survey, path.suffix)
        if not found.drop(columns="count").equals(real.drop(columns="count")):
            return False
        counts = [pd.to_numeric(table["count"]).fillna(0) for table in (found, real)]
        as_integers = found["count"].str.fullmatch(r"\d*").all()
        return bool(as_integers and (counts[0] != counts[1]).sum() > 0.1 * (counts[0] + counts[1] > 0).sum())

    return OutputKind("an earlier simulation of this survey", matches)


SAVED_RESULT = OutputKind("a saved result", _is_saved_result)
REPORT = OutputKind("an earlier report", _is_report)
DRAWS = OutputKind("a netCDF file of posterior draws", _is_draws)
LATENT = _table("a table of each site's abundance", r"site,(?:[^,]*,)*mean,mode,lower,upper")
PREDICTIONS = _table("a table of predictions", r"(?!(?:.*,)?parameter,term,)(?:.*,)?estimate,se,lower,upper")
RESIDUALS = _table("a table of residuals", r"site,(?:(?:season|visit|category|state|stage),)*residual")
REPLICATES = _table("a table of bootstrap replicates", r"replicate(?:,\w+ [^,]+)+")
POWER = _table("a table of power", r"sites,visits,parameter,term,truth,.*")
COEFFICIENTS = _table("a table of many fits' coefficients", r"column,parameter,term,estimate,.*")
