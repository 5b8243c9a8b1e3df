"""What a planned survey can be expected to show, by simulation."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.planned_surveys import resized, undetermined_formula, visits_made
from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.drawing import Seed, draw, generator
from nmix_jax.inference.objective.coefficients import Coefficients, by_parameter
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.batch import Batch
from nmix_jax.inference.optimise.many import Refits
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import normal_quantile
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.inference.truth import GivenSds, Truth
from nmix_jax.models.model import Model, whole_number

Sizes = int | Iterable[int] | None
_MOST_ROWS = 10**7


def power(
    model: Model | Result,
    coef: Coefficients | None = None,
    *,
    sites: Sizes = None,
    visits: Sizes = None,
    design: Survey | pd.DataFrame | None = None,
    sd: GivenSds = None,
    fixed: Mapping[str, float] | None = None,
    replicates: int = 200,
    level: float = 0.95,
    seed: Seed = None,
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Power, precision and the chance of an unbounded estimate, for each number of sites and of visits.

    Args:
        model: A model, or a pilot's fit or posterior, which then supplies `fixed` and the default `coef`, `design`
            and `sd`.
        coef: The true link-scale coefficients, as for `simulate`. With a fit, only the parameters or terms to change.
        sites: The numbers of sites to try. Their covariates are drawn from the design's. By default, its own.
        visits: The numbers of visits to a site in a season. By default, the design's own.
        design: A survey or long table with typical covariates, and any seasons and categories.
        sd: The standard deviations of any random effects, as for `simulate`.
        fixed: Parameters that the analysis will hold, as for `fit`.
        replicates: The number of surveys simulated for each size.
        level: The confidence level. Power is that of a two-sided Wald test at 1 − `level`.
        seed: The same seed gives the same table.
        checkpoint: A file to save progress in. The same call resumes from it.

    Returns:
        For each (sites, visits, parameter, term): the `truth`; the `median` estimate and median `se`; the `power`
        to tell it from 0; the `coverage` of the finite intervals; and the shares `unbounded` and `failed`.
    """
    count = whole_number("replicates", replicates)
    reach = normal_quantile(level)
    rng = generator(seed)
    plans = list(product(_sizes("sites", sites), _sizes("visits", visits)))
    if isinstance(model, Result):
        truth = _from_pilot(model, coef, design, sd, fixed)
        fixed = model.fixed
    else:
        truth = Truth.of_model(model, _plain_design(model, plans) if design is None else design, coef, sd, fixed)
    problem = _problem(truth, fixed)
    tables = {}
    values = np.concatenate(list(truth.coefficients.values()))
    points = state_of(model).estimate.quadrature if isinstance(model, Fit) else None
    if sites is not None and not problem.model.independent_sites:
        name = type(problem.model).__name__
        raise InputError(f"In {name} the sites interact, so sites= cannot vary them. Pass each map as design=.")
    state = None if seed is None else rng.bit_generator.state
    settings = "power", plans, count, values.tolist(), [np.asarray(x).tolist() for x in truth.sources.values()], state
    with (
        Checkpoint(checkpoint, problem, *settings) as saved,
        Progress("Simulating", count * len(plans), "fit") as progress,
    ):
        rng = saved.generator(rng)
        order = rng.permutation(problem.design.real_surveyed[0])
        designs = {plan: _planned(problem, order, *plan) for plan in plans}
        for (plan, planned), own in zip(designs.items(), rng.spawn(len(plans)), strict=True):
            draw(problem.model, planned, truth.coefficients, truth.sources, own)  # Or refuse.
            batch = Batch(Problem.of(problem.model, planned, problem.fixed), points)
            refits = Refits.simulated(batch, values, truth.sources, None)
            records = refits.measured(count, own, _record, saved, progress, str(plan))
            size = planned.n_sites, plan[1] or int(visits_made(planned).max())
            tables[size] = _summary(problem, values, records, reach)
    return pd.concat(tables, names=["sites", "visits"])


def _sizes(argument: str, given: Sizes) -> list[Any]:
    if given is None:
        return [None]
    several = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not several:
        raise InputError(f"{argument} is empty. Give one or more numbers of {argument}.")
    return list(dict.fromkeys(whole_number(argument, size) for size in several))


def _plain_design(model: Model, plans: list[tuple[Any, Any]]) -> pd.DataFrame:
    if isinstance(model, Model) and model.is_seasonal:
        raise InputError(
            f"{type(model).__name__} needs seasons. Give design=, a table of the sites, seasons and visits."
        )
    if None in plans[0]:
        raise InputError("Give both sites= and visits=, or a design= or a fit to take them from.")
    return pd.DataFrame({"site": [1], "visit": [1]})


def _from_pilot(
    pilot: Result,
    coef: Coefficients | None,
    design: Survey | pd.DataFrame | None,
    sd: GivenSds,
    fixed: Mapping[str, float] | None,
) -> Truth:
    if fixed is not None:
        raise InputError("A fit supplies its own fixed values. To change them, pass fit.model and fit.coef.")
    if isinstance(pilot, Fit) and pilot.status in ("unbounded", "not_converged"):
        changed = by_parameter({} if coef is None else coef).keys()
        confounded = pilot.model.with_role("abundance"), pilot.model.with_role("detection")
        if not all(parameter and parameter.name in changed for parameter in confounded):
            raise InputError(
                f"This fit is {pilot.status}, so it cannot stand for the truth. Give plausible values as coef."
            )
    return Truth.of_fit(pilot, design, coef, sd)


def _problem(truth: Truth, fixed: Mapping[str, float] | None) -> Problem:
    if parameter := undetermined_formula(truth.design):
        terms = ", ".join(truth.design.predictors[parameter].terms)
        raise InputError(
            f"The design's covariates do not determine every term of {parameter} ({terms}). It needs every level of "
            "each factor, and covariates that vary."
        )
    return Problem.of(truth.model, truth.design, fixed)


def _planned(problem: Problem, order: np.ndarray, sites: int | None, visits: int | None) -> Design:
    design = problem.design
    per_site = len(design.rows) / len(order) * (visits / visits_made(design).max() if visits else 1)
    try:
        if (sites or len(order)) * per_site > _MOST_ROWS:
            raise InputError(f"A simulated survey can have at most {_MOST_ROWS:,} counts.")
        return resized(problem.model, design, None if sites is None else np.resize(order, sites), visits)
    except InputError as error:
        size = " and ".join(f"{name}={n:,}" for name, n in (("sites", sites), ("visits", visits)) if n)
        raise InputError(f"Cannot plan for {size}. {error}") from None


def _record(fit: Fit) -> np.ndarray:
    state = state_of(fit)
    values = state.estimate.values
    return np.array([values, state.errors, np.full(len(values), fit.status == "unbounded")])


def _summary(problem: Problem, truth: np.ndarray, records: list[np.ndarray | None], reach: float) -> pd.DataFrame:
    fitted = [record for record in records if record is not None]
    values, errors, unbounded = np.reshape(fitted, (-1, 3, len(truth))).swapaxes(0, 1)
    finite = np.isfinite(errors)
    covered = pd.DataFrame(np.abs(values - truth) <= reach * errors, dtype=float).where(finite)
    se = pd.DataFrame(errors).quantile(0.5, interpolation="higher").to_numpy()
    table = {
        "truth": truth,
        "median": np.where(np.isfinite(se), pd.DataFrame(values).median(), np.nan),
        "se": se,
        "power": (np.abs(values) > reach * errors).sum(0) / len(records),
        "coverage": covered.mean().to_numpy(),
        "unbounded": unbounded.sum(0) / len(records),
        "failed": 1 - len(fitted) / len(records),
    }
    return pd.DataFrame(table, problem.index)[problem.coordinates.basis.any(1)]
