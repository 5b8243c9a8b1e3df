"""Surveys drawn from a model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.inference.objective.coefficients import Coefficients
from nmix_jax.inference.truth import Fitted, Spreads, Truth
from nmix_jax.models.model import Model

Seed = int | np.random.Generator | None


def simulate(
    model: Model | Fitted,
    design: Survey | pd.DataFrame,
    coef: Coefficients | None = None,
    *,
    sd: Spreads = None,
    seed: Seed = None,
) -> Survey:
    """Draw a survey from a model.

    Args:
        model: The model; or a fit or a posterior, whose estimates then stand for any `coef` and `sd` not given.
        design: When and where counts are made, with the covariates: a long table, which needs no count
            column, or a survey. A visit whose count is missing stays missing.
        coef: Link-scale coefficients for each parameter, by term or as a list in formula order; or the `coef` of
            a fit, which brings that fit's factor levels and transforms, such as the centre of `scale(x)`.
        sd: For each grouping of random effects, such as "abundance|site", the standard deviations of its
            terms or their covariance matrix.
        seed: The same seed gives the same survey.
    """
    if isinstance(model, Fitted):
        truth = Truth.of_fit(model, design, coef, sd)
    else:
        truth = Truth.of_model(model, design, coef, sd, None)
    return draw(*truth, generator(seed)).survey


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
