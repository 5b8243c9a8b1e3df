"""The uncertainty of what is derived from a maximum-likelihood estimate, by the delta method."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from nmix_jax.inference.estimate import NOTICEABLE, Estimate
from nmix_jax.inference.latent import Latent, total_index
from nmix_jax.inference.prediction import Rows, normal_quantile, sensitivities
from nmix_jax.inference.problem import Problem
from nmix_jax.models.parameter import Quantity

COLUMNS = ["estimate", "se", "lower", "upper"]


def predict_rows(problem: Problem, estimate: Estimate, rows: Rows, level: float) -> pd.DataFrame:
    table, reach = np.empty((len(rows.index), 4)), normal_quantile(level)
    for part, encoded in rows.chunks(2**21 // max(len(estimate.values), 16)):
        table[part] = _interval(problem, estimate, rows.quantity, encoded, reach)
    return pd.DataFrame(table, rows.index, COLUMNS, copy=False)


def typical_values(problem: Problem, estimate: Estimate) -> pd.DataFrame:
    """Each parameter on its natural scale, at the mean of each column of its design matrix."""
    centres = {name: (row[None], np.array([offset])) for name, (row, offset) in problem.coordinates.centres.items()}
    quantities, names = problem.model.quantities(), list(centres)
    table = [
        _interval(problem, estimate, q, {name: centres[name] for name in q.parameters}, normal_quantile(0.95))[0]
        for q in map(quantities.__getitem__, names)
    ]
    return pd.DataFrame(table, names, COLUMNS)


@np.errstate(over="ignore", invalid="ignore")
def _interval(
    problem: Problem,
    estimate: Estimate,
    quantity: Quantity,
    encoded: Mapping[str, tuple[np.ndarray, np.ndarray]],
    reach: float,
) -> np.ndarray:
    spans, link = problem.coordinates.spans, quantity.link
    values = {name: matrix @ estimate.values[spans[name]] + offset for name, (matrix, offset) in encoded.items()}
    linear = quantity.combine(values)
    gradients = np.zeros((len(linear), len(estimate.values)))
    for name, slope in sensitivities(quantity, values).items():
        gradients[:, spans[name]] = encoded[name][0] * np.reshape(slope, (-1, 1))
    se = estimate.standard_errors(gradients)
    natural, lost = link.invert(linear), np.isinf(se)
    natural_se = np.where(lost, np.inf, se * link.slope(linear))
    if estimate.status == "unbounded":
        # Where the search happened to stop on the ridge is no estimate. The end of the ridge is, if it has one.
        ends = np.where(linear > 0, link.limits[1], link.limits[0]) if estimate.infinite else np.nan
        natural = np.where(lost, ends, natural)
    return np.column_stack([natural, natural_se, link.invert(linear - reach * se), link.invert(linear + reach * se)])


def undetermined_sites(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Which sites have an abundance that the counts do not bound."""
    design, sites = problem.design, len(problem.design.survey.sites)

    def loose(name: str) -> np.ndarray:
        flat = estimate.flat[problem.coordinates.spans[name]]
        return (np.abs(design.predictors[name].matrix @ flat) > NOTICEABLE).any(1)

    free = np.zeros(sites, bool)
    for parameter in problem.model.parameters:
        if parameter.animals:
            free |= loose(parameter.name).reshape(sites, -1).any(1)
    if estimate.status == "unbounded":
        return free | (not free.any())
    if not free.any() or "detection" not in design.predictors:
        return np.zeros(sites, bool)
    # Where nothing was seen and detection is free to be 0, any abundance fits as well as none.
    informative = (design.counts > 0) | ~loose("detection")[design.rows]
    return free & (design.rows_per_site > 0) & (np.bincount(design.site, informative, sites) == 0)


def total_abundance(problem: Problem, estimate: Estimate, latent: Callable[[], Latent], level: float) -> pd.DataFrame:
    """Σ E[N | counts] over sites. Its variance is Σ Var[N | counts] plus that due to the coefficients.

    The interval is log-normal for the animals beyond those that the counts prove, so it never falls below them.
    """
    model, design = problem.model, problem.design
    index, reach = total_index(model, design.survey), normal_quantile(level)
    if undetermined_sites(problem, estimate).any():
        row = [np.inf if estimate.infinite else np.nan, np.inf, np.nan, np.inf]
        return pd.DataFrame([row] * len(index), index, COLUMNS).assign(sites=len(design.described))

    def moments(coefficients: np.ndarray) -> np.ndarray:
        return latent().moments(problem.linear(coefficients)).reshape(2, -1, len(index))

    (means, variances), step = moments(estimate.values), 1e-4
    total, variance = np.nansum(means, 0), np.nansum(variances, 0)
    for direction in estimate.root.T:
        variance += ((np.nansum(moments(estimate.values + step * direction)[0], 0) - total) / step) ** 2
    proven = np.where(np.isnan(means), 0, model.proven(design).reshape(means.shape)).sum(0)
    unseen = np.maximum(total - proven, 1e-12)
    factor = np.exp(reach * np.sqrt(np.log1p(np.maximum(variance, 0) / unseen**2)))
    table = [total, np.sqrt(np.maximum(variance, 0)), proven + unseen / factor, proven + unseen * factor]
    sites = np.isfinite(means).sum(0)
    return pd.DataFrame(np.where(sites > 0, table, np.nan).T, index, COLUMNS).assign(sites=sites)
