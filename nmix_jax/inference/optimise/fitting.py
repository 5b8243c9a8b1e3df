"""Fitting by maximum likelihood."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.distributed.parts import shared_problem
from nmix_jax.inference.distributed.processes import working_together
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise import pilot
from nmix_jax.inference.optimise.maximum_likelihood import checked_quadrature, maximise
from nmix_jax.inference.optimise.optimiser import Optimiser, check_optimiser
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.borrowing import species_doubts
from nmix_jax.inference.results.fit import Fit
from nmix_jax.models.model import Model, choose, design_for, voiced_doubts


def fit(
    model: Model,
    survey: Survey,
    *,
    fixed: Mapping[str, float] | None = None,
    quadrature: int | None = None,
    search: str = "float64",
    optimizer: Optimiser | None = None,
    distributed: bool = False,
) -> Fit:
    """Fit a model by maximum likelihood.

    Args:
        model: Such as `Closed(abundance="~ elev")`.
        survey: The counts and covariates.
        fixed: Parameters to hold at one value, on their natural scales: `{"detection": 0.6}`.
        quadrature: By default, random effects are integrated out with as many points as accuracy needs, and any
            approximation is tested. 1 asks for the Laplace approximation, untested. For one scalar effect, a higher
            number asks for adaptive Gauss-Hermite quadrature with that many points.
        search: "float32" does most of the search in single precision, which suits GPUs. It is finished in float64.
        optimizer: An optax optimiser to search with, such as `optax.adam(0.05)` or `optax.lbfgs()`. The default,
            Newton's method, is usually much quicker. The optimiser is given the negative log-likelihood per count,
            over standardised coefficients, for up to 2,000 evaluations. Newton steps finish from where it stops,
            and give the status and standard errors. Unless it settled at a sharp maximum, the default search runs
            too, and the higher maximum is kept. Refits, as in `bootstrap`, use the default.
        distributed: Whether `survey` is this process's part of one that is divided between the processes of
            `jax.distributed`, all of which make this call.

    Returns:
        The fit. Check its `status`: anything but "converged" comes with a `FitWarning` that says why.
    """
    dtype = choose("search", search, {"float64": np.float64, "float32": np.float32})
    check_optimiser(optimizer)
    with working_together(distributed) as group, Progress("Fitting") as progress:

        def report(point: Point) -> None:
            progress.advance(1, f"log L {-point.value:.3f}")

        problem = shared_problem(Problem.of(model, design_for(model, survey), fixed), group)
        early = voiced_doubts(model, problem.design)
        points = checked_quadrature(problem, quadrature)
        if dtype is np.float32 and problem.design.effects:
            raise InputError("search='float32' does not apply to random effects, whose integral needs float64.")
        if optimizer is None:
            estimate = maximise(problem, report, points, near=pilot.cheap_start(problem, report, dtype))
        else:
            lead = functools.partial(pilot.by_optimiser, problem, report, dtype, optimizer)
            estimate = maximise(problem, report, points, lead=lead)
        if estimate.status in ("converged", "boundary"):
            estimate = replace(estimate, doubts=(*estimate.doubts, *species_doubts(problem, estimate.as_draw())))
        result = Fit(problem, estimate, sum(group.gather(problem.design.n_sites)))
    for doubt in result.warnings:
        warn(doubt)
    result.warnings = (*early, *result.warnings)
    return result
