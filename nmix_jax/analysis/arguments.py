"""Checks on what users hand to the functions of a fit."""

from nmix_jax.errors import InputError
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.result import Result


def require_result(value: object) -> Result:
    if not isinstance(value, Result):
        raise InputError(f"Expected the result of fit() or sample(), not {type(value).__name__}.")
    return value


def require_whole(result: Result) -> None:
    if result.n_sites != len(result._design.surveyed):
        raise InputError("This is one process's part of a distributed fit, and that needs the whole survey.")


def require_fit(value: object) -> Fit:
    if not isinstance(value, Fit):
        raise InputError(f"Expected a maximum-likelihood fit, from fit(), not {type(value).__name__}.")
    require_whole(value)
    return value
