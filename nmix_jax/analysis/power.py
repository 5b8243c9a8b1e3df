"""What a planned survey can be expected to show, by simulation."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.analysis.layouts import resized, visits_made
from nmix_jax.data.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike
from nmix_jax.inference.batch import Batch
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.many import Refits
from nmix_jax.inference.prediction import normal_quantile
from nmix_jax.inference.problem import Problem
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.simulation import Coefficients, Seed, by_parameter, coefficient_vectors, draw, generator
from nmix_jax.inference.spread import given_factors
from nmix_jax.models.model import Model, design_for, whole_number

Sizes = int | Iterable[int] | None
_MOST_ROWS = 10**7


class _Truth(NamedTuple):
    """What is simulated from: a problem with the covariates to draw on, its coefficients, and the effects' factors."""

    problem: Problem
    values: np.ndarray
    factors: dict[str, np.ndarray]
    points: int = 1


def power(
    model: Model | Fit,
    coef: Coefficients | None = None,
    *,
    sites: Sizes = None,
    visits: Sizes = None,
    design: Survey | pd.DataFrame | None = None,
    sd: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    replicates: int = 200,
    level: float = 0.95,
    seed: Seed = None,
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Power, precision and the chance of an unbounded estimate, for each number of sites and of visits.

    Args:
        model: A model, or the fit to a pilot survey, which then supplies `coef`, `design`, `sd` and `fixed`.
        coef: The true link-scale coefficients, as for `simulate`. With a fit, only the parameters to change.
        sites: The numbers of sites to try. Their covariates are drawn from the design's. By default, its own.
        visits: The numbers of visits to a site in a season. By default, the design's own.
        design: A survey or long table with typical covariates, and any seasons and categories.
        sd: The spread of any random effects, as for `simulate`.
        fixed: Parameters that the analysis will hold, as for `fit`.
        replicates: The number of surveys simulated for each size.
        level: The confidence level. Power is that of a two-sided Wald test at 1 − `level`.
        seed: The same seed gives the same table.
        checkpoint: A file to save progress in. The same call resumes from it.

    Returns:
        For each (sites, visits, parameter, term): the `truth`; the `median` estimate and median `se`; the `power`
        to tell it from 0; the `coverage` of the finite intervals; and the shares `unbounded` and `failed`.
    """
    count, reach, rng = whole_number("replicates", replicates), normal_quantile(level), generator(seed)
    plans = list(product(_sizes("sites", sites), _sizes("visits", visits)))
    if isinstance(model, Fit):
        truth = _from_fit(model, coef, design, sd, fixed)
    else:
        truth = _from_model(model, coef, _plain_design(model, plans) if design is None else design, sd, fixed)
    problem, tables = truth.problem, {}
    if sites is not None and not problem.model.independent_sites:
        name = type(problem.model).__name__
        raise InputError(f"In {name} the sites interact, so sites= cannot vary them. Pass each map as design=.")
    state = None if seed is None else rng.bit_generator.state
    settings = "power", plans, count, truth.values.tolist(), [x.tolist() for x in truth.factors.values()], state
    with (
        Checkpoint(checkpoint, problem, *settings) as saved,
        Progress("Simulating", count * len(plans), "fit") as progress,
    ):
        rng = saved.generator(rng)
        order = rng.permutation(problem.design.surveyed)
        designs = {plan: _planned(problem, order, *plan) for plan in plans}
        for (plan, planned), own in zip(designs.items(), rng.spawn(len(plans)), strict=True):
            draw(problem.model, planned, problem.coordinates.split(truth.values), truth.factors, own)  # Or refuse.
            batch = Batch(Problem.of(problem.model, planned, problem.fixed), truth.points)
            refits = Refits.simulated(batch, truth.values, truth.factors, None)
            records = refits.measured(count, own, _record, saved, progress, str(plan))
            tables[len(planned.surveyed), plan[1] or int(visits_made(planned).max())] = _summary(truth, records, reach)
    return pd.concat(tables, names=["sites", "visits"])


def _sizes(argument: str, given: Sizes) -> list[Any]:
    if given is None:
        return [None]
    several = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not several:
        raise InputError(f"{argument} is empty. Give one or more numbers of {argument}.")
    return list(dict.fromkeys(whole_number(argument, size) for size in several))


def _plain_design(model: Model, plans: list[tuple[Any, Any]]) -> pd.DataFrame:
    if isinstance(model, Model) and any(parameter.level in ("step", "season") for parameter in model.parameters):
        raise InputError(
            f"{type(model).__name__} needs seasons. Give design=, a table of the sites, seasons and visits."
        )
    if None in plans[0]:
        raise InputError("Give both sites= and visits=, or a design= or a fit to take them from.")
    return pd.DataFrame({"site": [1], "visit": [1]})


def _from_model(model: Model, coef: Any, design: Survey | pd.DataFrame, sd: Any, fixed: Any) -> _Truth:
    encoded = design_for(model, Survey.from_design(design) if isinstance(design, pd.DataFrame) else design)
    if coef is None:
        raise InputError(f"Give coef, the true link-scale coefficients of {', '.join(encoded.predictors)}.")
    problem = Problem.of(model, encoded, fixed)
    held = {name: problem.coordinates.split(problem.coordinates.shift)[name] for name in problem.fixed}
    values = np.concatenate(list(coefficient_vectors(encoded, {**held, **by_parameter(coef)}).values()))
    return _Truth(problem, values, given_factors(encoded, sd))


def _from_fit(fit: Fit, coef: Any, design: Any, sd: Any, fixed: Any) -> _Truth:
    if design is not None or fixed is not None:
        raise InputError("A fit supplies its own design and fixed values. To change them, pass fit.model and fit.coef.")
    changes = by_parameter({} if coef is None else coef)
    if fit.status in ("unbounded", "not_converged") and not {fit.model.parameters[0].name, "detection"} <= {*changes}:
        raise InputError(f"This fit is {fit.status}, so it cannot stand for the truth. Give plausible values as coef.")
    vectors = coefficient_vectors(fit._design, {**fit._problem.coordinates.split(fit._estimate.values), **changes})
    factors = fit._centre().factors(fit._problem, 0) if sd is None else given_factors(fit._design, sd)
    return _Truth(fit._problem, np.concatenate(list(vectors.values())), factors, fit._estimate.quadrature)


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
    values = fit._estimate.values
    return np.array([values, fit._errors, np.full(len(values), fit.status == "unbounded")])


def _summary(truth: _Truth, records: list[np.ndarray | None], reach: float) -> pd.DataFrame:
    fitted = [record for record in records if record is not None]
    values, errors, unbounded = np.reshape(fitted, (-1, 3, len(truth.values))).swapaxes(0, 1)
    finite = np.isfinite(errors)
    covered = pd.DataFrame(np.abs(values - truth.values) <= reach * errors, dtype=float).where(finite)
    se = pd.DataFrame(errors).quantile(0.5, interpolation="higher").to_numpy()
    table = {
        "truth": truth.values,
        "median": np.where(np.isfinite(se), pd.DataFrame(values).median(), np.nan),
        "se": se,
        "power": (np.abs(values) > reach * errors).sum(0) / len(records),
        "coverage": covered.mean().to_numpy(),
        "unbounded": unbounded.sum(0) / len(records),
        "failed": 1 - len(fitted) / len(records),
    }
    return pd.DataFrame(table, truth.problem.index)[truth.problem.coordinates.basis.any(1)]
