"""What to simulate from: a model or a fit, a planned survey, and the true coefficients and covariances."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design, encoded_as
from nmix_jax.data.formula.learnt import Encodings
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.drawing import Sources
from nmix_jax.inference.effects.given import GivenSds, given_factors
from nmix_jax.inference.objective.coefficients import Coefficients, by_parameter, carried_encodings, coefficient_vectors
from nmix_jax.inference.objective.coordinates import checked_fixed
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.model import Model, design_for


class Truth(NamedTuple):
    """A model, its encoded plan, each parameter's coefficients, and the sources of its random effects."""

    model: Model
    design: Design
    coefficients: dict[str, np.ndarray]
    sources: Sources

    @classmethod
    def of_model(
        cls,
        model: Model,
        plan: Survey | pd.DataFrame,
        coef: Coefficients | None,
        sd: GivenSds,
        held: Mapping[str, float] | None,
    ) -> "Truth":
        """`held` gives the parameters that `coef` may leave out, on their natural scales."""
        encodings = {} if coef is None else carried_encodings(coef)
        design = planned_design(model, plan, encodings)
        if coef is None:
            raise InputError(f"Give coef, the true link-scale coefficients of {', '.join(design.predictors)}.")
        given = by_parameter(coef)
        links = {parameter.name: parameter.link for parameter in model.parameters}
        for name, value in checked_fixed(model, held).items():
            with np.errstate(divide="ignore"):
                given.setdefault(name, np.full(len(design.predictors[name].terms), links[name].apply(float(value))))
        coefficients = coefficient_vectors(design, given)
        for name, predictor in design.predictors.items():
            if isinstance(given.get(name), dict) and name not in encodings and predictor.encoding.learnt:
                warn(
                    f"The coefficients of {name} do not say what they were fitted to, so "
                    f"{', '.join(predictor.encoding.learnt)} is learnt afresh from this design and may mean something "
                    "else. Pass the fit in place of its model, or a plain list if they are meant for this design."
                )
        return cls(model, design, coefficients, given_factors(design, sd, {}))

    @classmethod
    def of_fit(
        cls,
        fit: Result,
        plan: Survey | pd.DataFrame | None,
        changes: Coefficients | None,
        sd: GivenSds,
        same_species: bool = False,
    ) -> "Truth":
        """The estimates, but for the `changes` and `sd`. With no plan, at the fit's own survey."""
        problem = state_of(fit).problem
        centre = state_of(fit).centre()
        changes = {} if changes is None else changes
        design = problem.design
        encodings = {**design.encodings, **carried_encodings(changes)}
        if plan is not None or encodings != design.encodings:
            design = planned_design(problem.model, design.survey if plan is None else plan, encodings)
        given = by_parameter(changes)
        for name, values in problem.coordinates.split(centre.coefficients[0]).items():
            change = given.setdefault(name, values)
            if isinstance(change, dict) and encodings[name] == problem.design.encodings[name]:
                given[name] = _changed(dict(zip(problem.design.predictors[name].terms, values, strict=True)), change)
        sources = given_factors(design, sd, centre.sources(problem, 0, design, same_species))
        return cls(problem.model, design, coefficient_vectors(design, given), sources)


def _changed(estimates: dict[str, float], change: dict[str, float]) -> dict[str, float]:
    """A value for every term replaces the estimates, whatever its names. Fewer change only the terms that they name."""
    return change if len(change) == len(estimates) else estimates | change


def planned_design(model: Model, plan: Survey | pd.DataFrame, encodings: Encodings) -> Design:
    """The design of a survey yet to be made, whose formulas keep whatever they learnt in `encodings`."""
    if isinstance(plan, pd.DataFrame):
        plan = Survey.from_design(plan)
    if not isinstance(plan, Survey):
        raise InputError(f"design must be a long table of the visits, or a Survey, not {type(plan).__name__}.")
    plan = plan.with_counts(0 * plan.counts)  # Its own counts need not suit this model.
    return design_for(model, encoded_as(plan, encodings))
