"""Cheap searches that tell the real one where to start."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.maximum_likelihood import penalised, starts
from nmix_jax.inference.optimise.search import minimise

_LEAST_COUNTS, _LEAST_SITES = 200_000, 2400
_ONE_IN = 12


def in_float32(problem: Problem, report: Callable[[Point], None]) -> np.ndarray | None:
    """Where a search in single precision settles, if it does."""
    if problem.design.effects:
        raise InputError("search='float32' does not apply to random effects, whose integral needs float64.")
    return _settle(problem, report, np.float32)


def on_some_sites(problem: Problem, report: Callable[[Point], None]) -> np.ndarray | None:
    """For a large survey, where a search on a sample of its sites settles, if it does."""
    design = problem.design
    large = len(design.rows) >= _LEAST_COUNTS and len(design.surveyed) >= _LEAST_SITES
    if large and problem.model.independent_sites and not design.effects and current_group().size == 1:
        sample = np.random.default_rng(0).choice(design.surveyed, len(design.surveyed) // _ONE_IN, replace=False)
        # A fault in the counts is left for the real search, which names the site as the survey does.
        with jax.enable_x64(True), contextlib.suppress(InputError):
            return _settle(problem._replace(design=design.select_sites(np.sort(sample))), report, np.float64)
    return None


def _settle(problem: Problem, report: Callable[[Point], None], dtype: type) -> np.ndarray | None:
    start = next(starts(problem))
    surface = surface_for(problem, start, dtype=dtype)
    point, converged, *_ = minimise(penalised(problem, surface, start), start, report, surface.costly)
    # Far from the start it may be on a plateau, where only the whole path shows which limit it is heading for.
    return point.theta if converged and np.abs(point.theta - start).max(initial=0) < 4 else None
