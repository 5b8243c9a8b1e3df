"""Searches that go ahead of the real one, and tell it where to start."""

import contextlib

import jax
import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.maximum_likelihood import penalised, starts
from nmix_jax.inference.optimise.optimiser import Optimiser, minimise_with
from nmix_jax.inference.optimise.search import Outcome, Report, minimise
from nmix_jax.inference.results.estimate import Quadrature

_LEAST_COUNTS = 200_000
_LEAST_SITES = 2400
_ONE_IN = 12


def cheap_start(problem: Problem, report: Report, dtype: type) -> np.ndarray | None:
    """Where a search settles, if it does: in single precision, or else on a sample of a large survey's sites."""
    if dtype is np.float32:
        return _settle(problem, report, dtype)
    design = problem.design
    large = len(design.rows) >= _LEAST_COUNTS and len(design.surveyed) >= _LEAST_SITES
    if large and problem.model.independent_sites and not design.effects and current_group().size == 1:
        sample = np.random.default_rng(0).choice(design.surveyed, len(design.surveyed) // _ONE_IN, replace=False)
        # A fault in the counts is left for the real search, which names the site as the survey does.
        with jax.enable_x64(True), contextlib.suppress(InputError):
            return _settle(problem._replace(design=design.select_sites(np.sort(sample))), report, dtype)
    return None


def _settle(problem: Problem, report: Report, dtype: type) -> np.ndarray | None:
    start = next(starts(problem))
    surface = surface_for(problem, start, dtype=dtype)
    outcome = minimise(penalised(problem, surface, start), start, report, surface.costly)
    end = outcome.point.theta
    # Far from the start it may be on a plateau, where only the whole path shows which limit it is heading for.
    return end if outcome.converged and np.abs(end - start).max(initial=0) < 4 else None


def by_optimiser(
    problem: Problem, report: Report, dtype: type, optimiser: Optimiser, start: np.ndarray, quadrature: Quadrature
) -> Outcome:
    """Where the user's optimiser gets to, with the likelihood computed in `dtype`."""
    surface = penalised(problem, surface_for(problem, start, quadrature, dtype), start, ceilings=True)
    n_counts = sum(current_group().gather(len(problem.design.rows)))
    return minimise_with(optimiser, surface, start, n_counts, report)
