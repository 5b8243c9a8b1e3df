"""The directions in which a likelihood does not fall: towards a limit, or along a level ridge."""

import numpy as np

from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.steps import tolerance


def movement(problem: Problem, directions: np.ndarray) -> dict[str, np.ndarray]:
    """How each parameter's linear predictor changes along each direction of θ."""
    coordinates = problem.coordinates
    parts = coordinates.split(coordinates.basis @ directions[: coordinates.size])
    return {name: problem.design.predictors[name].fitted()[0] @ part for name, part in parts.items()}


def reach(problem: Problem, directions: np.ndarray, sites: np.ndarray | None = None) -> np.ndarray:
    """The most that each direction moves a hyperparameter, or a linear predictor at any of the `sites`."""
    design = problem.design
    sizes = [np.abs(directions[problem.coordinates.size :]).max(0, initial=0)]
    for name, moved in movement(problem, directions).items():
        chosen = moved if sites is None else moved[sites[design.site_of(name)[design.predictors[name].used]]]
        sizes.append(np.abs(chosen).max(0, initial=0))
    return np.max(sizes, axis=0)


def flat_axes(problem: Problem, point: Point, curvatures: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Which of the Hessian's axes are such directions.

    Slight curvature alone does not show it. Towards a limit Newton's step stays long however far the search has gone,
    and on a curved ridge the curvature is no larger than the gradient. At a true maximum both fall to nothing.
    """
    threshold = 1e4 * tolerance(point)
    is_flat = curvatures < threshold * len(problem.design.rows)
    if not is_flat.any():
        return is_flat
    slight = curvatures[is_flat]
    candidates = axes[:, is_flat]
    farthest = np.maximum(reach(problem, candidates), 1)
    arrived = np.abs(point.gradient @ candidates) * farthest < 1e-2 * slight
    noise = max(0.1 * threshold, 1e-8 * curvatures[-1], 30 * float(np.linalg.norm(point.gradient)))
    # An axis that mostly moves empty sites has a tiny curvature, yet may give those with animals an ordinary variance.
    squares = reach(problem, candidates, problem.occupied(problem.design.counts)) ** 2
    ordinary = (1e-4 * slight < squares) & (squares < 1e4 * slight)
    is_flat[is_flat] = (slight < threshold * farthest**2) & ~(arrived & ((slight > noise) | ordinary))
    return is_flat
