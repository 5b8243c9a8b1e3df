"""Checks on what users hand to the functions of a fit."""

from nmix_jax.errors import InputError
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
