"""Read a file of covariates to predict for."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nmix_jax.data.read.formats import read_columns
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.cells import MISSING_TEXT, TypedColumn, read_covariate
from nmix_jax.data.tables.dates import full_years
from nmix_jax.data.tables.labels import read_labels
from nmix_jax.data.tables.source import KEYS, ROW_NAMES, Source, find
from nmix_jax.data.tables.text import matches, text_of, without
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike

_NULLABLE = {"b": "boolean", "i": "Int64"}
_IDENTIFIER = r"^(?:0\d+|\d{16,})$"
"""Digits that a number would not keep."""


def read_newdata(path: PathLike, survey: Survey, given: Mapping[str, str | None], **options: Any) -> pd.DataFrame:
    """The table in file order, with the survey's covariates typed as they are there. An empty row stays.

    `given` names the survey's key columns, which this table need not have. `options` are those of `read_survey`.
    """
    expected = [*KEYS, *filter(None, given.values()), *survey.covariates]
    columns, source = read_columns(path, expected, keep_empty_rows=True, **options)
    columns.pop(ROW_NAMES, None)
    filled = np.any([~_empty(column) for column in columns.values()], axis=0)
    if not filled.any():
        raise InputError(f"{source.file} has no rows of data.")
    table = _typed({name: column[filled] for name, column in columns.items()}, survey, given, source)
    if filled.all():
        return table
    table = table.astype({name: _NULLABLE[kind.kind] for name, kind in table.dtypes.items() if kind.kind in _NULLABLE})
    return table.set_axis(np.flatnonzero(filled)).reindex(pd.RangeIndex(len(filled)))


def _empty(column: pd.Series) -> NDArray[np.bool_]:
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    return np.asarray(without(text_of(column), ("",)).is_null())


def _typed(
    columns: Mapping[str, pd.Series], survey: Survey, given: Mapping[str, str | None], source: Source
) -> pd.DataFrame:
    keys = (*KEYS, "species") if len(survey.species) else KEYS
    roles = {find(given.get(key) or key, columns) or find(key, columns): key for key in keys}
    typed = {}
    for name, column in columns.items():
        if name in roles:  # No season needs an order here, so read seasons as visits are read.
            role = "visit" if roles[name] == "season" else roles[name]
            typed[roles[name]] = read_labels(column, role, source).column(role)
        elif name in roles.values():
            typed[f"{name}_original"] = _carried(column, source)
        elif name in survey.covariates:
            typed[name] = _covariate(column, survey.frame[name], source)
        else:
            typed[name] = _carried(column, source)
    table = pd.DataFrame(typed)
    if "season" in table and table["season"].dtype.kind == survey.seasons.dtype.kind == "i":
        seasons = table["season"].to_numpy()
        if survey.seasons[0] in range(1969, 2000) and seasons.min() >= 0 and seasons.max() < 100:
            table["season"] = full_years(seasons)  # As the survey's own two-digit years were read.
    return table


def _covariate(column: pd.Series, surveyed: pd.Series, source: Source) -> TypedColumn:
    """What were names in the survey are names here, even if these few look like numbers."""
    levels = surveyed.dropna().unique().tolist()
    if all(isinstance(level, str) for level in levels):
        missing = tuple(code for code in MISSING_TEXT if code not in levels)
        source = replace(source, text=(str(column.name),), missing=source.missing + missing)
    return read_covariate(column, source)


def _carried(column: pd.Series, source: Source) -> TypedColumn:
    """A column that the survey lacks, such as an identifier: numbers where that loses nothing, and else as written."""
    if source.typed:
        return column.array
    text = text_of(column)
    with contextlib.suppress(InputError):
        values = read_covariate(column, source)
        if values.dtype == np.float64 and not matches(text, _IDENTIFIER).any():
            known = ~np.isnan(values)
            if len(np.unique(values[known])) == len(text.filter(known).unique()):  # 1.1 and 1.10 would merge.
                return pd.Series(values).convert_dtypes().array
    return text.to_pandas().array
