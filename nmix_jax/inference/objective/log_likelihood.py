"""The log-likelihood as a pure JAX function, for users' own optimisers, samplers and models."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.objective.coefficients import (
    Coefficients,
    EncodingCheck,
    by_parameter,
    check_names,
    in_formula_order,
)
from nmix_jax.inference.objective.coordinates import AT_LIMIT
from nmix_jax.inference.objective.fallback import Fallback
from nmix_jax.inference.objective.inputs import Lookup, effect_lookups
from nmix_jax.inference.objective.reserves import Reserves
from nmix_jax.models.blocks import Block
from nmix_jax.models.model import Model, design_for
from nmix_jax.models.parameter import Values
from nmix_jax.models.truncation import TooWideError

_NEEDS_X64 = (
    "This log-likelihood needs float64, and {}. Call jax.config.update('jax_enable_x64', True) first, or put "
    "all your JAX code inside `with jax.enable_x64(True):`. For float32, pass dtype='float32' to log_likelihood."
)


def log_likelihood(
    model: Model,
    survey: Survey,
    *,
    dtype: DTypeLike = "float64",
    near: Coefficients | Sequence[Coefficients] = (),
    reserves: bool = True,
) -> Callable[..., Float[Array, " sites"]]:
    """Make the pure function from coefficients to each site's log-likelihood.

    The function takes a mapping from each parameter to its link-scale coefficients, by term or in order, and
    can be put under `jit`, `grad`, `hessian` and `vmap`. It returns a value for each of `survey.sites`, with
    all constants; a site with no counts has 0. A community has a value for each species at each site in turn. The
    function's attribute `terms` names the coefficients.

    Random effects are further entries of the mapping, such as "abundance|site", with each level's effects in
    turn. The keyword `offsets` maps parameters to link-scale values of your own that are added to them: one for
    each site, or for a parameter of the visits one for each row of `survey.to_frame()`.

    Where a model sums over a range of N, a call on concrete values gets the range that it needs, or raises
    `InputError`. Under `jit` or `vmap` the ranges are set in advance, and a site that none holds gets NaN.

    Args:
        model: The model.
        survey: The counts and covariates.
        dtype: "float64", which needs JAX's 64-bit mode to be on when the function is called, or "float32".
        near: Coefficients, or a list of them, at and around which the function must be finite and quick under `jit`.
        reserves: Whether `jit` also compiles wider ranges, for the sites that the first does not hold. Without them
            there is less to compile, and those sites get NaN, so give `near` too.
    """
    precision = next((name for name in ("float64", "float32") if np.dtype(name) == dtype), None)
    if precision is None:
        raise unknown("dtype", dtype, ["float64", "float32"])
    if not isinstance(reserves, bool):
        raise InputError(f"reserves must be True or False, not {reserves!r}.")
    design = design_for(model, survey)
    check_encodings = EncodingCheck(design)
    terms = {name: predictor.terms for name, predictor in design.predictors.items()}
    for name, effects in design.effects.items():
        terms[name] = effects.term.effect_names

    def lookups(shifted: Sequence[str]) -> list[Lookup]:
        found = effect_lookups(design)
        start = design.covariance.n_effects
        for name in shifted:
            units = len(design.predictors[name].offset)
            found.append(Lookup(name, start + np.arange(units), np.ones((units, 1))))
            start += units
        return found

    def concatenated(arrays: list[Array]) -> Array:
        if precision == "float64" and any(array.dtype == jnp.float32 for array in arrays):
            raise InputError(_NEEDS_X64.format("its arguments arrived rounded to float32"))
        return jnp.concatenate([jnp.zeros(0, precision), *(array.astype(precision).ravel() for array in arrays)])

    def vectors(coef: Coefficients, shifts: Mapping[str, Array]) -> tuple[Array, Array]:
        """The coefficients end to end, and the random effects and offsets likewise."""
        check_encodings(coef)
        given = {name: jnp.asarray(value) for name, value in in_formula_order(design, by_parameter(coef)).items()}
        given |= {name: given[name].ravel() for name in design.effects if name in given}
        check_names(terms, given)
        theta = concatenated([given[name] for name in design.predictors if name in given])
        return theta, concatenated([*(given[name] for name in design.effects), *shifts.values()])

    with jax.enable_x64(True):
        points = [vectors(coef, {}) for coef in (near if isinstance(near, list | tuple) else [near])]
        ranges = Reserves(model, design, [_values(design, lookups(()), *point) for point in points])

    def fallback(tried: Sequence[Sequence[Block]], shifted: Sequence[str]) -> Fallback:
        return Fallback.of(design, tried, lookups(shifted), precision)

    @functools.cache
    def prepared(shifted: tuple[str, ...], wider: bool) -> Fallback:
        return fallback([ranges.first, *ranges.reserves] if wider else [ranges.first], shifted)

    def loglik(coef: Coefficients, *, offsets: Mapping[str, ArrayLike] | None = None) -> Float[Array, " sites"]:
        if precision == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(_NEEDS_X64.format("JAX's 64-bit mode is off"))
        shifts = _checked_offsets(design, offsets or {})
        shifted = tuple(shifts)
        arguments = vectors(coef, shifts)
        if not ranges.bounded or not all(map(_concrete, arguments)):
            return _evaluate(prepared(shifted, ranges.bounded and reserves), *arguments)
        result = _evaluate(prepared(shifted, False), *arguments)
        if not _has_nan(result) or any(map(_has_nan, arguments)):
            return result
        try:
            blocks = ranges.covering([_values(design, lookups(shifted), *arguments)], tight=False)
        except TooWideError as problem:
            # A range is first sized by the prior, and the counts may keep N well below that.
            if _has_nan(result := _evaluate(prepared(shifted, True), *arguments)):
                raise TooWideError(f"log_likelihood cannot sum over N at these coefficients. {problem}") from None
            return result
        return _evaluate(fallback([blocks], shifted), *arguments)

    loglik.terms = terms  # type: ignore[attr-defined]
    return loglik


@jax.jit
def _evaluate(fallback: Fallback, theta: Array, effects: Array) -> Array:
    return fallback(_within_limits(theta), effects)


def _within_limits(theta: Array) -> Array:
    """A fit reports a coefficient that was fixed at its limit as infinite."""
    return jnp.where(jnp.isinf(theta), jnp.sign(theta) * AT_LIMIT, theta)


def _concrete(array: Array) -> bool:
    """Whether its value is known now, as it is under `grad` and `hessian` but not under `jit` or `vmap`."""
    return not isinstance(jax.lax.stop_gradient(array), jax.core.Tracer)


def _has_nan(array: Array) -> bool:
    return bool(np.isnan(np.asarray(jax.lax.stop_gradient(array))).any())


def _values(design: Design, lookups: Sequence[Lookup], theta: Array, effects: Array) -> Values:
    """Every parameter's link-scale values, from concrete arguments."""
    coefficients, added = (np.asarray(jax.lax.stop_gradient(x), float) for x in (_within_limits(theta), effects))
    values = {}
    start = 0
    for name, predictor in design.predictors.items():
        values[name] = predictor.matrix @ coefficients[start : start + len(predictor.terms)] + predictor.offset
        start += len(predictor.terms)
    for name, first, matrix in lookups:
        own = added[np.maximum(first, 0)[:, None] + np.arange(matrix.shape[1])]
        values[name] += np.where(first >= 0, (matrix * own).sum(1), 0)
    return values


def _checked_offsets(design: Design, offsets: Mapping[str, ArrayLike]) -> dict[str, Array]:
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
