"""Draws from an estimate's normal sampling distribution, kept to where the likelihood allows."""

import jax
import numpy as np

from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.maximum_likelihood import position_of, root_of
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.inference.results.estimate import Estimate
from nmix_jax.models.truncation import Tolerance, TooWideError

_SAFE = 1.5  # The largest standard error of any link-scale value at which the normal distribution is trusted.
_SHRINK = 0.7
_MOST_SHRINKS = 40


def pulled_in(problem: Problem, estimate: Estimate, noise: np.ndarray) -> np.ndarray:
    """Standard normal draws along the estimate's root, each shortened until the counts do not rule it out.

    Where a species is absent, log abundance may be −30 with an error of 20. The likelihood is level on one side of
    that and a cliff on the other, and a normal draw beyond the cliff would put billions of animals there.
    """
    if _largest_error(problem, estimate) < _SAFE:
        return noise
    position = position_of(problem, estimate)
    root = root_of(problem, estimate)

    def allowed(draw: np.ndarray) -> bool:
        lowest = estimate.loglik - draw @ draw - 2  # Twice the fall that the normal distribution expects, and more.
        point = surface(position + root @ draw, False)
        try:
            return bool(-point.value > lowest or -accurate(surface, point, Tolerance.SCREENING).value > lowest)
        except TooWideError:
            return False

    shortened = noise.copy()
    with jax.enable_x64(True), np.errstate(all="ignore"):
        surface = surface_for(problem, position, estimate.quadrature)
        for draw in shortened:
            for _ in range(_MOST_SHRINKS):
                if allowed(draw):
                    break
                draw *= _SHRINK
    return shortened


def _largest_error(problem: Problem, estimate: Estimate) -> float:
    roots = problem.coordinates.split(estimate.root)
    moves = [predictor.fitted()[0] @ roots[name] for name, predictor in problem.design.predictors.items()]
    return max(np.linalg.norm(move, axis=1).max(initial=0) for move in (*moves, estimate.mixed.root))
