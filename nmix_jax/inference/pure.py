"""The log-likelihood as a pure JAX function, for users' own optimisers, samplers and models."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.inputs import Inputs, block_inputs
from nmix_jax.inference.simulation import Coefficients, by_parameter, check_names
from nmix_jax.models.model import Model, Plan, design_for

_NEEDS_X64 = (
    "This log-likelihood needs float64, and {}. Call jax.config.update('jax_enable_x64', True) first, or put "
    "all your JAX code inside `with jax.enable_x64(True):`. For float32, pass dtype='float32' to log_likelihood."
)


def log_likelihood(
    model: Model, survey: Survey, *, dtype: Any = "float64"
) -> Callable[[Coefficients], Float[Array, " sites"]]:
    """Make the pure function from coefficients to each site's log-likelihood.

    The function takes a mapping from each parameter to its link-scale coefficients, in formula order, and
    can be put under `jit`, `grad`, `hessian` and `vmap`. It returns a value for each of `survey.sites`, with
    all constants; a site with no counts has 0. Its attribute `terms` names the coefficients.

    Args:
        model: The model.
        survey: The counts and covariates.
        dtype: "float64", which needs JAX's 64-bit mode to be on when the function is called, or "float32".
    """
    precision = next((name for name in ("float64", "float32") if np.dtype(name) == dtype), None)
    if precision is None:
        raise unknown("dtype", dtype, ["float64", "float32"])
    design = design_for(model, survey)
    terms = {name: predictor.terms for name, predictor in design.predictors.items()}
    blocks = model.blocks(design, Plan(tight=True))
    inputs = jax.tree.map(
        lambda x: x.astype(precision) if np.asarray(x).dtype.kind == "f" else x,
        block_inputs(design, blocks, None),
    )
    places = [block.sites for block in blocks]

    def loglik(coef: Coefficients) -> Float[Array, " sites"]:
        if precision == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(_NEEDS_X64.format("JAX's 64-bit mode is off"))
        given: Mapping[str, Array] = {name: jnp.asarray(value) for name, value in by_parameter(coef).items()}
        check_names(terms, given)
        if precision == "float64" and any(value.dtype == jnp.float32 for value in given.values()):
            raise InputError(_NEEDS_X64.format("its coefficients arrived rounded to float32"))
        theta = jnp.concatenate([given[name].astype(precision).ravel() for name in terms if name in given])
        return _by_site(inputs, places, theta, len(survey.sites))

    loglik.terms = terms  # type: ignore[attr-defined]
    return loglik


@functools.partial(jax.jit, static_argnums=3)
def _by_site(inputs: list[Inputs], places: list[Array], theta: Array, sites: int) -> Float[Array, " sites"]:
    result = jnp.zeros(sites, theta.dtype)
    for block, place in zip(inputs, places, strict=True):
        result = result.at[place].add(block.at(block.eta(theta)).astype(theta.dtype))
    return result
