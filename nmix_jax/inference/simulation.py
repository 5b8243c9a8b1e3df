"""Surveys drawn from a model."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nmix_jax.data.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.coordinates import AT_LIMIT
from nmix_jax.inference.spread import given_factors
from nmix_jax.models.model import Model, design_for

Seed = int | np.random.Generator | None
Coefficients: TypeAlias = Mapping[str, Any] | pd.Series


def simulate(
    model: Model,
    design: Survey | pd.DataFrame,
    coef: Coefficients,
    *,
    sd: Mapping[str, Any] | None = None,
    seed: Seed = None,
) -> Survey:
    """Draw a survey from a model.

    Args:
        model: The model.
        design: When and where counts are made, with the covariates: a long table, which needs no count
            column, or a survey. A visit whose count is missing stays missing.
        coef: Link-scale coefficients for each parameter, in formula order, or the `coef` of a fit.
        sd: For each grouping of random effects, such as "abundance|site", the standard deviations of its
            terms or their covariance matrix.
        seed: The same seed gives the same survey.
    """
    if isinstance(design, Survey):
        design = design.with_counts(0 * design.counts)  # Its own counts need not suit this model.
    encoded = design_for(model, Survey.from_design(design) if isinstance(design, pd.DataFrame) else design)
    return draw(model, encoded, coefficient_vectors(encoded, coef), given_factors(encoded, sd), generator(seed)).survey


def draw(
    model: Model,
    design: Design,
    coefficients: Mapping[str, np.ndarray],
    factors: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> Design:
    """The design with counts drawn afresh. Each grouping's new effects are its factor times standard normals."""
    effects = {
        name: rng.normal(size=design.effects[name].grouping.shape) @ factor.T for name, factor in factors.items()
    }
    return design.with_counts(model.sample(design, design.linear(coefficients, effects), rng))


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None


def by_parameter(coef: Coefficients) -> Mapping[str, Any]:
    if isinstance(coef, pd.Series) and coef.index.nlevels == 2:
        return {name: coef[name].to_numpy() for name in coef.index.unique(0)}
    if not isinstance(coef, Mapping | pd.Series):
        raise InputError(f"Coefficients must map each parameter to its values, not be a {type(coef).__name__}.")
    return dict(coef)


def check_names(terms: Mapping[str, tuple[str, ...]], given: Mapping[str, Any]) -> None:
    """Refuse coefficients that do not match the terms of each parameter."""
    for name in given:
        if name not in terms:
            raise unknown("parameter", name, terms)
    for name, wanted in terms.items():
        shape = np.shape(given[name]) if name in given else (0,)
        if shape != (len(wanted),) and not (shape == () and len(wanted) == 1):
            raise InputError(
                f"{name} needs {len(wanted)} coefficient{'s' * (len(wanted) != 1)} on the link scale "
                f"({', '.join(wanted[:12])}{', ...' * (len(wanted) > 12)}), and was given {int(np.prod(shape))}"
                + (f", shaped {shape}." if len(shape) > 1 else ".")
            )


def coefficient_vectors(design: Design, coef: Coefficients) -> dict[str, np.ndarray]:
    """A checked vector for each parameter."""
    given = by_parameter(coef)
    check_names({name: predictor.terms for name, predictor in design.predictors.items()}, given)
    vectors = {}
    for name in design.predictors:
        try:
            vector = np.atleast_1d(np.asarray(given.get(name, []), float))
        except (TypeError, ValueError):
            vector = np.array([np.nan])
        if np.isnan(vector).any():
            raise InputError(f"The coefficients of {name} must be numbers, not {given[name]!r}.")
        vectors[name] = np.nan_to_num(vector, posinf=AT_LIMIT, neginf=-AT_LIMIT)
    return vectors
