"""The log-likelihood as a pure JAX function, for users' own optimisers, samplers and models."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.coefficients import (
    Coefficients,
    by_parameter,
    check_names,
    in_formula_order,
    warn_of_other_encodings,
)
from nmix_jax.inference.inputs import Lookup, effect_lookups
from nmix_jax.inference.whole import Whole
from nmix_jax.models.model import Model, Plan, design_for

_NEEDS_X64 = (
    "This log-likelihood needs float64, and {}. Call jax.config.update('jax_enable_x64', True) first, or put "
    "all your JAX code inside `with jax.enable_x64(True):`. For float32, pass dtype='float32' to log_likelihood."
)


def log_likelihood(model: Model, survey: Survey, *, dtype: Any = "float64") -> Callable[..., Float[Array, " sites"]]:
    """Make the pure function from coefficients to each site's log-likelihood.

    The function takes a mapping from each parameter to its link-scale coefficients, by term or in formula order,
    and can be put under `jit`, `grad`, `hessian` and `vmap`. It returns a value for each of `survey.sites`, with
    all constants; a site with no counts has 0. Its attribute `terms` names the coefficients.

    Random effects are further entries of the mapping, such as "abundance|site", with each level's effects in
    turn. The keyword `offsets` maps parameters to link-scale values of your own that are added to them: one for
    each site, or for a parameter of the visits one for each row of `survey.to_frame()`.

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
    for name, effects in design.effects.items():
        terms[name] = tuple(f"{level} {term}" for level in effects.grouping.labels for term in effects.grouping.terms)
    blocks = model.blocks(design, Plan(tight=len(design.rows) < 10**5))

    @functools.cache
    def whole(shifted: tuple[str, ...]) -> Whole:
        lookups, start = effect_lookups(design), sum(len(terms[name]) for name in design.effects)
        for name in shifted:
            units = len(design.predictors[name].offset)
            lookups.append(Lookup(name, start + np.arange(units), np.ones((units, 1))))
            start += units
        built = Whole.of(design, blocks, None, lookups)
        return jax.tree.map(lambda x: x.astype(precision) if x.dtype.kind == "f" else x, built)

    def joined(arrays: list[Array]) -> Array:
        if precision == "float64" and any(array.dtype == jnp.float32 for array in arrays):
            raise InputError(_NEEDS_X64.format("its arguments arrived rounded to float32"))
        return jnp.concatenate([jnp.zeros(0, precision), *(array.astype(precision).ravel() for array in arrays)])

    def loglik(coef: Coefficients, *, offsets: Mapping[str, Any] | None = None) -> Float[Array, " sites"]:
        if precision == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(_NEEDS_X64.format("JAX's 64-bit mode is off"))
        warn_of_other_encodings(design, coef)
        given = {name: jnp.asarray(value) for name, value in in_formula_order(design, by_parameter(coef)).items()}
        given |= {name: given[name].ravel() for name in design.effects if name in given}
        check_names(terms, given)
        shifts = _checked_offsets(design, offsets or {})
        theta = joined([given[name] for name in design.predictors if name in given])
        return _evaluate(
            whole(tuple(shifts)), theta, joined([*(given[name] for name in design.effects), *shifts.values()])
        )

    loglik.terms = terms  # type: ignore[attr-defined]
    return loglik


_evaluate = jax.jit(Whole.__call__)


def _checked_offsets(design: Design, offsets: Mapping[str, Any]) -> dict[str, Array]:
    # The rates of a step may share one transition matrix, so they can vary only through their formulas.
    allowed = {name: len(p.offset) for name, p in design.predictors.items() if p.level != "step"}
    for name, values in offsets.items():
        if name not in allowed:
            raise unknown("parameter in offsets", name, allowed)
        if np.shape(values) != (allowed[name],):
            raise InputError(
                f"offsets[{name!r}] needs {allowed[name]} values in a vector, not shape {np.shape(values)}."
            )
    return {name: jnp.asarray(values) for name, values in offsets.items()}
