"""Checks of what the functions that save, draw and report are given."""

import os
from typing import Any

from nmix_jax.errors import InputError
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.posterior import Posterior


def require_result(result: Any) -> None:
    if not isinstance(result, Fit | Posterior):
        raise InputError(f"Expected the result of fit or sample as the first argument, not {type(result).__name__}.")


def require_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {type(path).__name__}.")
