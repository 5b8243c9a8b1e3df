"""Fitting by maximum likelihood."""

from collections.abc import Mapping

import numpy as np

from nmix_jax.data.survey import Survey
from nmix_jax.errors import warn
from nmix_jax.inference.distributed.parts import shared_problem
from nmix_jax.inference.distributed.processes import working_together
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise import pilot
from nmix_jax.inference.optimise.maximum_likelihood import checked_quadrature, maximise
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.models.model import Model, choose, design_for, voiced_doubts


def fit(
    model: Model,
    survey: Survey,
    *,
    fixed: Mapping[str, float] | None = None,
    quadrature: int | None = None,
    search: str = "float64",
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
        distributed: Whether `survey` is this process's part of one that is divided between the processes of
            `jax.distributed`, all of which make this call.

    Returns:
        The fit. Check its `status`: anything but "converged" comes with a `FitWarning` that says why.
    """
    rough_search = choose("search", search, {"float64": pilot.on_some_sites, "float32": pilot.in_float32})
    with working_together(distributed) as group, Progress("Fitting") as progress:

        def report(point: Point) -> None:
            progress.advance(1, f"log L {-point.value:.3f}")

        problem = shared_problem(Problem.of(model, design_for(model, survey), fixed), group)
        early = voiced_doubts(model, problem.design)
        points, near = checked_quadrature(problem, quadrature), rough_search(problem, report)
        estimate = maximise(problem, report, points, near)
        result = Fit(problem, estimate, int(np.sum(group.gather(len(problem.design.surveyed)))))
    for doubt in result.warnings:
        warn(doubt)
    result.warnings = (*early, *result.warnings)
    return result
