"""Estimates that are finite, but so uncertain that they should not be quoted.

Each is judged where the animals are. A lowland species is all but absent at the average elevation, so its log
abundance there has a huge standard error, however well its numbers are known.
"""

import numpy as np

from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.parameter import IDENTITY

_VAGUE_TOTAL = 2.0  # The standard error of log abundance.
_VAGUE = 5.0  # That of any other parameter, on its log or logit scale.


def error_of_total(problem: Problem, coefficients: np.ndarray, root: np.ndarray) -> float:
    """The standard error of log abundance, summed over the surveyed sites; 0 if there is no abundance."""
    abundance = problem.model.with_role("abundance")
    if abundance is None:
        return 0.0
    name = abundance.name
    span = problem.coordinates.spans[name]
    matrix, offset = problem.design.predictors[name].fitted()
    linear = matrix @ coefficients[span] + offset
    shares = np.exp(linear - linear.max())
    return float(np.linalg.norm(shares @ matrix @ root[span]) / shares.sum())


def vague_doubts(problem: Problem, coefficients: np.ndarray, root: np.ndarray) -> list[str]:
    """A sentence for each parameter that is barely determined. The coefficients' covariance is root · rootᵀ."""
    abundance = problem.model.with_role("abundance")
    if abundance and (error := error_of_total(problem, coefficients, root)) >= _VAGUE_TOTAL:
        return [
            f"Expected {abundance.name} is finite but barely determined: the logarithm of its sum over the sites has a "
            f"standard error of {error:.3g}. Treat predictions of it as unknown, and quote a total only as an interval."
        ]
    doubts = []
    for parameter in (parameter for parameter in problem.model.parameters if parameter != abundance):
        error = _typical_error(problem, parameter.name, root)
        if error >= _VAGUE and parameter.link is not IDENTITY:
            doubts.append(
                f"The estimate of {parameter.name} is finite but barely determined: its standard error on the "
                f"{parameter.link.name} scale is {error:.3g}. Treat it as unknown, and compare a simpler model."
            )
    return doubts


def _typical_error(problem: Problem, name: str, root: np.ndarray) -> float:
    """The root mean square of a linear predictor's standard errors, at the sites where animals were counted."""
    design, predictor = problem.design, problem.design.predictors[name]
    own = root[problem.coordinates.spans[name]]
    matrix = predictor.fitted()[0][problem.occupied(design.counts)[design.site_of(name)[predictor.used]]]
    return float(np.sqrt(abs((matrix.T @ matrix * (own @ own.T)).sum()) / max(len(matrix), 1)))
