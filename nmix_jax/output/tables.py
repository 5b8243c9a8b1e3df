"""Results as spreadsheets and as JSON."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import show
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, mark, replacing, writable
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of

_BEFORE_FORMULA = re.compile(r"(?:^|(?<=;))(?='*[-=+@\t\r\n])")
"""Where a formula could start. In many locales a spreadsheet splits a CSV file at semicolons.

Text that has its own apostrophe there gains another, since the reader takes one away.
"""
_SHEET_ROWS = 2**20 - 1


def write_table(table: pd.DataFrame, path: PathLike, *, kind: str | None = None) -> None:
    """Write a table, with its index, as .xlsx, .tsv or else CSV. A spreadsheet will show its text as text.

    The file is marked with any `kind`, for `is_marked`.
    """
    flat = table.reset_index(allow_duplicates=True) if any(table.index.names) else table
    suffix = writable(path).suffix.lower()
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(flat, temporary, path)
        else:
            guarded = flat.apply(lambda column: column if column.dtype.kind in "biufM" else column.map(_as_text))
            guarded.rename(columns=_as_text).to_csv(temporary, index=False, sep="\t" if suffix == ".tsv" else ",")
        if kind is not None:
            mark(temporary, kind)


def survey_table(survey: Survey) -> pd.DataFrame:
    """The long table, with its counts as whole numbers."""
    return survey.to_frame().astype({"count": "Int64"})


def fitted_table(result: Fit | Posterior) -> pd.DataFrame:
    """Each count with its fitted value, its residuals and any cell probability."""
    table = result.fitted().to_frame().assign(residual=result.residuals(), pearson=result.residuals("pearson"))
    table.insert(0, "count", survey_table(result.survey)["count"].array)
    return table.assign(p=result.cell_probabilities()) if result.model.protocol else table


def write_survey(survey: Survey, path: PathLike) -> None:
    write_table(survey_table(survey), path)


def _write_workbook(table: pd.DataFrame, temporary: PathLike, path: PathLike) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(table) > _SHEET_ROWS:
        raise InputError(f"Cannot write {path}: {len(table):,} rows do not fit on a sheet. Write a .csv file.")
    with pd.ExcelWriter(temporary, engine="openpyxl") as book:
        try:
            table.to_excel(book, index=False)
        except IllegalCharacterError as problem:
            text = str(problem).removesuffix(" cannot be used in worksheets.")
            raise InputError(f"Cannot write {path}: {text!r} has a control character. Write a .csv file.") from None
        for row in book.book.active.iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = "s"


def _as_text(value: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a cell. A bare carriage return would be written unquoted."""
    return re.sub(r"\r\n?", "\n", _BEFORE_FORMULA.sub("'", value)) if isinstance(value, str) else value


def plain(value: Any) -> Any:
    """`value` in types that strict JSON has. A table becomes its rows; a number that is not finite, null."""
    if isinstance(value, pd.DataFrame):
        return plain((value.reset_index() if any(value.index.names) else value).to_dict("records"))
    if isinstance(value, pd.Series):
        nested = value.index.nlevels > 1
        return {str(key): plain(value[key]) for key in value.index.unique(0)} if nested else plain(value.to_dict())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp):
        return show(value)
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def fit_record(fit: Fit) -> dict[str, Any]:
    """What `nmix fit --json` prints."""
    names = "status warnings loglik aic aicc bic n_parameters n_sites max_abundance truncation_error fixed coef se"
    described = {"model": fit.model.title, "formulas": fit.model.formulas}
    return {**described, **{name: getattr(fit, name) for name in names.split()}, **_components(fit)}


def posterior_record(posterior: Posterior) -> dict[str, Any]:
    """What `nmix sample --json` prints."""
    summary = posterior.summary()
    names = "warnings", "sampler", "divergences", "n_sites", "fixed", "coef", "se", "priors"
    figures = {name: getattr(posterior, name) for name in names} | {name: summary[name] for name in ("r_hat", "ess")}
    return {"model": posterior.model.title, "formulas": posterior.model.formulas, **figures, **_components(posterior)}


def _components(result: Fit | Posterior) -> dict[str, Any]:
    record: dict[str, Any] = {}
    if state_of(result).design.effects:
        record["variance_components"] = result.variance_components()
    if len(result.survey.species):
        record["evidence"] = result.evidence()
    return record


def write_netcdf(posterior: Posterior, path: PathLike) -> None:
    """Write `posterior.to_arviz()`, for `arviz.from_netcdf`."""
    with replacing(path) as temporary:
        posterior.to_arviz().to_netcdf(str(temporary), engine="h5netcdf")
