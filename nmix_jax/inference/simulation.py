"""Surveys drawn from a model."""

import pandas as pd

from nmix_jax.data.community import unstacked
from nmix_jax.data.survey import Survey
from nmix_jax.inference.drawing import Seed, draw, generator
from nmix_jax.inference.effects.given import GivenSds
from nmix_jax.inference.objective.coefficients import Coefficients
from nmix_jax.inference.results.result import Result
from nmix_jax.inference.truth import Truth
from nmix_jax.models.model import Model


def simulate(
    model: Model | Result,
    design: Survey | pd.DataFrame,
    coef: Coefficients | None = None,
    *,
    sd: GivenSds = None,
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
        seed: The same seed gives the same survey. If the covariates are random too, pass on the generator that drew
            them, or use another seed: the same one would make the random effects a copy of a covariate.
    """
    if isinstance(model, Result):
        truth = Truth.of_fit(model, design, coef, sd, same_species=True)
    else:
        truth = Truth.of_model(model, design, coef, sd, None)
    return unstacked(draw(*truth, generator(seed)).survey)
