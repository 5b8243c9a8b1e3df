"""Maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import numpy as np

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.coordinates import AT_LIMIT
from nmix_jax.inference.estimate import Estimate
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.problem import Problem
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.search import accurate, minimise
from nmix_jax.inference.surface import Point, Surface
from nmix_jax.inference.verdict import judge
from nmix_jax.inference.wall import Walled
from nmix_jax.models.blocks import TooWideError
from nmix_jax.models.model import Model, design_for


def fit(model: Model, survey: Survey, *, fixed: Mapping[str, float] | None = None) -> Fit:
    """Fit a model by maximum likelihood.

    Args:
        model: Such as `Closed(abundance="~ elev")`.
        survey: The counts and covariates.
        fixed: Parameters to hold at one value, on their natural scales: `{"detection": 0.6}`.

    Returns:
        The fit. Check its `status`: anything but "converged" comes with a `FitWarning` that says why.
    """
    problem = Problem.of(model, design_for(model, survey), fixed)
    with Progress("Fitting") as progress:
        estimate = maximise(problem, lambda point: progress.advance(1, f"log L {-point.value:.3f}"))
    for doubt in estimate.doubts:
        warn(doubt)
    return Fit(problem, estimate)


def maximise(
    problem: Problem,
    report: Callable[[Point], None] = lambda point: None,
) -> Estimate:
    """Search from each of the model's starting points in turn, until one converges."""
    model, design, coordinates, _ = problem
    best: Estimate | None = None
    with jax.enable_x64(True):
        for levels in model.initial(design):
            found = _search(problem, coordinates.start(levels), report)
            if best is None or _merit(found) > _merit(best) + 1e-6:
                best = found
            if best.status == "converged":
                break
        assert best is not None
        _require_possible(problem, best)
        doubts = model.doubts(design, design.linear(coordinates.split(best.values)))
        return _with_bound_checked(problem, replace(best, doubts=(*best.doubts, *doubts)))


def _merit(estimate: Estimate) -> float:
    """The log-likelihood, less a little for a search that never settled."""
    return float(np.nan_to_num(estimate.loglik, nan=-np.inf)) - 1e-3 * (estimate.status == "not_converged")


def _search(problem: Problem, start: np.ndarray, report: Callable[[Point], None]) -> Estimate:
    (model, design, coordinates, _), surface = problem, Surface(problem, start)
    means = [coordinates.mean(p.name) for p in model.parameters if p.animals]
    means = [(normal, level) for normal, level in means if normal.any()]
    farthest = np.log(surface.reach * max(design.counts.mean(), 0.1))
    walled = Walled(
        surface,
        np.reshape([normal for normal, _ in means], (len(means), len(start))),
        np.array([max(farthest - level, normal @ start + 3) for normal, level in means]),
    )
    outcome = minimise(walled, start, report)
    end = outcome.point
    found = judge(problem, outcome, start, walled.touched(end.theta), walled.penalty(end.theta) - end.value)
    bounds = [n for block in surface.blocks if (n := block.likelihood.largest_n) is not None]
    error = sum(float(missed.sum()) for missed in end.missed)
    return replace(found, largest_n=max(bounds, default=None), truncation_error=error)


def _loglik_at(problem: Problem, estimate: Estimate) -> float:
    theta = problem.coordinates.position(estimate.values)
    surface = Surface(problem, theta)
    return -accurate(surface, surface(theta, False), 1e-6).value


def _require_possible(problem: Problem, estimate: Estimate) -> None:
    """Refuse a value fixed at its limit that rules the counts out: the likelihood then hangs on `AT_LIMIT`."""
    coordinates = problem.coordinates
    limited = np.abs(coordinates.shift) == AT_LIMIT
    if limited.any():
        eased = replace(coordinates, shift=np.where(limited, coordinates.shift / 2, coordinates.shift))
        if not abs(_loglik_at(problem._replace(coordinates=eased), estimate) - estimate.loglik) < 1:
            names = " and ".join(name for name, part in coordinates.split(limited).items() if part.any())
            raise InputError(f"These counts are impossible with {names} fixed at that value. Estimate it instead.")


def _with_bound_checked(problem: Problem, estimate: Estimate) -> Estimate:
    """Measure what a `max_abundance` set by the user cuts off, and say so if it matters."""
    bound = problem.model.options().get("max_abundance")
    if bound is None:
        return estimate
    try:
        unbounded = problem._replace(model=problem.model.replace(max_abundance=None))
        lost = _loglik_at(unbounded, estimate) - estimate.loglik
    except TooWideError:
        lost = np.inf
    doubt = (
        f"max_abundance={bound} changes the answer: it cuts {lost:.3g} off the log-likelihood, and holds "
        "abundance down. Leave it out to have no bound."
    )
    doubts = (*estimate.doubts, doubt) if lost > 1e-4 else estimate.doubts
    return replace(estimate, doubts=doubts, largest_n=bound, truncation_error=max(lost, 0))
