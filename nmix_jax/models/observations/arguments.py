"""Checks of the lengths and distances that observation models are given."""

from collections.abc import Collection
from typing import Any

import numpy as np

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown


def positive_numbers(argument: str, given: Any) -> tuple[float, ...]:
    """A list of one or more finite numbers above 0."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{argument} must be the name of a column, or hold only numbers above 0, not {given!r}.")
    return tuple(values.tolist())


def positive_column(argument: str, name: str, survey: Survey, rows: np.ndarray) -> np.ndarray:
    """The column that `argument` names, at these rows of the survey, each of which needs a number above 0."""
    if name not in survey.covariates:
        raise unknown(f"column for {argument}", name, survey.covariates)
    column = survey.frame[name]
    if column.dtype.kind not in "iuf":
        raise InputError(f"Column {name!r}, which {argument} names, must hold numbers.")
    values = column.to_numpy(float, na_value=np.nan)[rows]
    wrong = ~(np.isfinite(values) & (values > 0))
    if wrong.any():
        raise InputError(
            f"Column {name!r}, which {argument} names, needs a number above 0 beside every count, and has "
            f"{values[wrong][0]:g} at site {survey.sites[survey.site_index[rows[wrong][0]]]}."
        )
    return values


def number_or_column(argument: str, given: Any) -> float | str:
    return given if isinstance(given, str) else positive_numbers(argument, [given])[0]


def positive_values(argument: str, given: float | str, survey: Survey, rows: np.ndarray) -> np.ndarray:
    """What `number_or_column` stands for at these rows."""
    return positive_column(argument, given, survey, rows) if isinstance(given, str) else np.full(len(rows), given)


def one_of(argument: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(argument, value, choices)
    return value
