"""Checks on what users hand to the functions of a fit."""

from collections.abc import Sequence

import pandas as pd

from nmix_jax.data.design.levels import Request, unit_frame
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.formula.syntax import quote
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import Result, state_of


def require_result(value: object) -> Result:
    if not isinstance(value, Result):
        raise InputError(f"Expected the result of fit() or sample(), not {type(value).__name__}.")
    return value


def require_entire_survey(result: Result) -> None:
    if isinstance(result, Fit) and state_of(result).partial:
        raise InputError("This is one process's part of a distributed fit, and that needs the whole survey.")


def require_fit(value: object) -> Fit:
    if not isinstance(value, Fit):
        raise InputError(f"Expected a maximum-likelihood fit, from fit(), not {type(value).__name__}.")
    require_entire_survey(value)
    return value


def require_maximum(fit: Fit, needed: str) -> None:
    if fit.status == "not_converged":
        raise InputError(f"This fit did not converge, so it has no {needed}. See its warnings.")


def site_columns(survey: Survey, names: Sequence[str], argument: str) -> pd.DataFrame:
    """The covariates that an argument names, with a row for each site."""
    for name in names:
        if name not in ("site", *survey.covariates):
            raise unknown(f"column in {argument}", name, survey.covariates)
    return unit_frame(survey, Request(parse_formula(" + ".join(map(quote, names)), argument), "site"))[list(names)]
