"""Predictions from a maximum-likelihood estimate, with their uncertainty by the delta method."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from nmix_jax.inference.effects.summaries import basis_roots, conditional_factors
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.estimate import Estimate
from nmix_jax.inference.results.prediction import COLUMNS, Encoded, Rows, normal_quantile, sensitivities
from nmix_jax.models.parameter import Quantity

_POINTS = 24  # For the mean over an unknown effect.


def predict_rows(problem: Problem, estimate: Estimate, rows: Rows, level: float) -> pd.DataFrame:
    z = normal_quantile(level)
    table = np.empty((len(rows.index), 4))
    for part, encoded in rows.chunks(2**21 // max(len(estimate.values), rows.width, 16)):
        table[part] = interval(problem, estimate, rows.quantity, encoded, z)
    return pd.DataFrame(table, rows.index, COLUMNS, copy=False)


def typical_values(problem: Problem, estimate: Estimate) -> pd.DataFrame:
    """Each parameter on its natural scale, at the mean of each column of its design matrix."""
    centres = {
        name: Encoded(row[None], np.array([offset])) for name, (row, offset) in problem.coordinates.centres.items()
    }
    quantities = problem.model.quantities()
    table = []
    for name in centres:
        encoded = {parameter: centres[parameter] for parameter in quantities[name].parameters}
        table.append(interval(problem, estimate, quantities[name], encoded, normal_quantile(0.95))[0])
    return pd.DataFrame(table, list(centres), COLUMNS)


@np.errstate(over="ignore", invalid="ignore")
def interval(
    problem: Problem, estimate: Estimate, quantity: Quantity, encoded: Mapping[str, Encoded], z: float
) -> np.ndarray:
    """The four `COLUMNS`, for intervals that extend `z` standard errors to each side on the link scale."""
    covariance = problem.design.covariance
    link = quantity.link
    coefficients = problem.coordinates.split(estimate.values)
    effects = covariance.split_effects(estimate.mixed.effects)
    hyperparameters = covariance.split_hyperparameters(estimate.mixed.hyperparameters)
    encoded = {name: own.given(hyperparameters) for name, own in encoded.items()}
    values = {name: own.linear(coefficients[name], effects) for name, own in encoded.items()}
    linear = quantity.combine(values)
    slopes = sensitivities(quantity, values)
    se = _linear_errors(problem, estimate, encoded, slopes, len(linear))
    lost = np.isinf(se)
    natural = link.invert(linear)
    natural_se = se * link.slope(linear)

    factors = covariance.factors(estimate.mixed.hyperparameters)
    unknown = {name: own.unknown_variance(factors) for name, own in encoded.items()}
    if any(np.any(variance > 0) for variance in unknown.values()):
        natural, link_slope, variance = _over_unknown_effects(quantity, values, unknown)
        natural_se = np.hypot(se * link_slope, np.sqrt(variance))
        se = np.sqrt(se**2 + sum(slope**2 * unknown[name] for name, slope in slopes.items()))
    natural_se = np.where(lost, np.inf, natural_se)
    if estimate.status == "unbounded":
        # Where the search happened to stop on the ridge is no estimate. The end of the ridge is, if it has one.
        ends = np.where(linear > 0, link.limits[1], link.limits[0]) if estimate.infinite else np.nan
        natural = np.where(lost, ends, natural)
    return np.column_stack([natural, natural_se, link.invert(linear - z * se), link.invert(linear + z * se)])


def _linear_errors(
    problem: Problem,
    estimate: Estimate,
    encoded: Mapping[str, Encoded],
    slopes: Mapping[str, np.ndarray | float],
    rows: int,
) -> np.ndarray:
    """The errors on the link scale: from the parameters, which the effects follow, and from the effects given those."""
    covariance = problem.design.covariance
    mixed = estimate.mixed
    effects = covariance.split_effects(mixed.effects)
    effect_roots = covariance.split_effects(mixed.follow.T)
    hyperparameters = covariance.split_hyperparameters(mixed.hyperparameters)
    hyperparameter_roots = covariance.split_hyperparameters(mixed.root.T)
    factors = conditional_factors(problem.design, mixed)
    joint_roots = basis_roots(problem.design, mixed)
    gradients = np.zeros((rows, len(estimate.values)))
    via_effects: np.ndarray | float = 0.0
    via_bases = np.zeros((rows, 1))
    conditional: np.ndarray | float = 0.0
    for name, slope in slopes.items():
        by_row = np.reshape(slope, (-1, 1))
        gradients[:, problem.coordinates.spans[name]] = encoded[name].matrix * by_row
        for random in encoded[name].effects:
            drift = random.term.drift(random, hyperparameters[random.name], effects[random.name])
            moved = random.contribution(effect_roots[random.name]).T + drift @ hyperparameter_roots[random.name].T
            via_effects += by_row * moved
            if random.name in joint_roots:
                via_bases = via_bases + by_row * (random.matrix @ joint_roots[random.name])
            else:
                conditional += slope**2 * random.conditional_variance(factors[random.name])
    conditional += np.einsum("ij,ij->i", via_bases, via_bases)
    return np.hypot(estimate.standard_errors(gradients, more=via_effects), np.sqrt(conditional))


def _over_unknown_effects(
    quantity: Quantity, values: Mapping[str, np.ndarray], variances: Mapping[str, np.ndarray | float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of a quantity, the mean of its link's slope, and its variance, when each parameter is normal."""
    names = [name for name, variance in variances.items() if np.any(variance > 0)]
    nodes, weights = np.polynomial.hermite_e.hermegauss(_POINTS)
    typical = quantity.link.invert(quantity.combine(values))
    mean_change, mean_square, mean_slope = np.zeros((3, len(typical)))
    for chosen in map(list, itertools.product(range(_POINTS), repeat=len(names))):
        at_node = dict(values)
        for name, z in zip(names, nodes[chosen], strict=True):
            at_node[name] = values[name] + z * np.sqrt(variances[name])
        linear = quantity.combine(at_node)
        weight = np.prod(weights[chosen] / weights.sum())
        change = np.nan_to_num(quantity.link.invert(linear) - typical)
        mean_change += weight * change
        mean_square += weight * change**2
        mean_slope += weight * quantity.link.slope(linear)
    return typical + mean_change, mean_slope, np.maximum(mean_square - mean_change**2, 0)
