"""The uncertainty of what is derived from a maximum-likelihood estimate, by the delta method."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from nmix_jax.errors import warn
from nmix_jax.inference.effects.covariance import split_effects, structures_of
from nmix_jax.inference.effects.summaries import conditional_factors, conditional_noise
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.estimate import NOTICEABLE, Estimate
from nmix_jax.inference.results.latent import Latent, total_index
from nmix_jax.inference.results.prediction import (
    COLUMNS,
    Encoded,
    Rows,
    normal_quantile,
    sensitivities,
    unknown_variance,
)
from nmix_jax.models.parameter import Quantity

_PROBES = 64
_NO_UPPER_LIMIT = 0.51  # The relative error at which the 95% interval of a total's reciprocal reaches 0.
_POINTS = 24  # For the mean over an unknown effect.
_ROUGH_SCENARIOS = 64  # Of unknown effects: enough for the slopes of a total.


def predict_rows(problem: Problem, estimate: Estimate, rows: Rows, level: float) -> pd.DataFrame:
    table, reach = np.empty((len(rows.index), 4)), normal_quantile(level)
    for part, encoded in rows.chunks(2**21 // max(len(estimate.values), 16)):
        table[part] = interval(problem, estimate, rows.quantity, encoded, reach)
    return pd.DataFrame(table, rows.index, COLUMNS, copy=False)


def typical_values(problem: Problem, estimate: Estimate) -> pd.DataFrame:
    """Each parameter on its natural scale, at the mean of each column of its design matrix."""
    centres = {
        name: Encoded(row[None], np.array([offset])) for name, (row, offset) in problem.coordinates.centres.items()
    }
    quantities, names = problem.model.quantities(), list(centres)
    table = [
        interval(problem, estimate, q, {name: centres[name] for name in q.parameters}, normal_quantile(0.95))[0]
        for q in map(quantities.__getitem__, names)
    ]
    return pd.DataFrame(table, names, COLUMNS)


@np.errstate(over="ignore", invalid="ignore")
def interval(
    problem: Problem,
    estimate: Estimate,
    quantity: Quantity,
    encoded: Mapping[str, Encoded],
    reach: float,
) -> np.ndarray:
    """The four `COLUMNS`, for intervals that extend `reach` standard errors to each side on the link scale."""
    spans, link, mixed = problem.coordinates.spans, quantity.link, estimate.mixed
    effects, follow = (split_effects(structures_of(problem.design), x) for x in (mixed.effects, mixed.follow.T))
    values = {
        name: matrix @ estimate.values[spans[name]] + offset + sum(t.linear(effects[t.grouping.name]) for t in terms)
        for name, (matrix, offset, terms) in encoded.items()
    }
    linear, factors = quantity.combine(values), conditional_factors(problem.design, mixed)
    gradients, moved, own = np.zeros((len(linear), len(estimate.values))), 0.0, 0.0
    for name, slope in sensitivities(quantity, values).items():
        gradients[:, spans[name]] = encoded[name].matrix * np.reshape(slope, (-1, 1))
        for term in encoded[name].effects:
            moved += (slope * term.linear(follow[term.grouping.name])).T
            own += np.square(slope * term.linear(np.moveaxis(factors[term.grouping.name], -1, 0))).sum(0)
    se = np.hypot(estimate.standard_errors(gradients, more=moved), np.sqrt(own))
    natural, lost = link.invert(linear), np.isinf(se)
    natural_se = se * link.slope(linear)
    structures = Draws(estimate.values[None], mixed.hyperparameters[None], mixed.effects[None]).factors(problem, 0)
    unknown = {name: unknown_variance(own.effects, structures) for name, own in encoded.items()}
    if any(np.any(variance > 0) for variance in unknown.values()):
        natural, slope, variance = _over_unknown_effects(quantity, values, unknown)
        natural_se = np.hypot(se * slope, np.sqrt(variance))
        se = np.sqrt(se**2 + sum(slope**2 * unknown[name] for name, slope in sensitivities(quantity, values).items()))
    natural_se = np.where(lost, np.inf, natural_se)
    if estimate.status == "unbounded":
        # Where the search happened to stop on the ridge is no estimate. The end of the ridge is, if it has one.
        ends = np.where(linear > 0, link.limits[1], link.limits[0]) if estimate.infinite else np.nan
        natural = np.where(lost, ends, natural)
    return np.column_stack([natural, natural_se, link.invert(linear - reach * se), link.invert(linear + reach * se)])


def _over_unknown_effects(
    quantity: Quantity, values: Mapping[str, np.ndarray], variances: Mapping[str, np.ndarray | float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of a quantity, the mean of its link's slope, and its variance, when each parameter is normal."""
    names = [name for name, variance in variances.items() if np.any(variance > 0)]
    nodes, weights = np.polynomial.hermite_e.hermegauss(_POINTS)
    typical = quantity.link.invert(quantity.combine(values))
    shift, slope, square = np.zeros((3, len(typical)))
    for chosen in map(list, itertools.product(range(_POINTS), repeat=len(names))):
        moved = {
            name: values[name] + z * np.sqrt(variances[name]) for name, z in zip(names, nodes[chosen], strict=True)
        }
        linear, weight = quantity.combine({**values, **moved}), np.prod(weights[chosen] / weights.sum())
        change = np.nan_to_num(quantity.link.invert(linear) - typical)
        shift += weight * change
        slope += weight * quantity.link.slope(linear)
        square += weight * change**2
    return typical + shift, slope, np.maximum(square - shift**2, 0)


def undetermined_sites(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Which sites have an abundance that the counts do not bound."""
    design, sites = problem.design, len(problem.design.survey.sites)

    def loose(name: str) -> np.ndarray:
        flat = estimate.flat[problem.coordinates.spans[name]]
        return (np.abs(design.predictors[name].matrix @ flat) > NOTICEABLE).any(1)

    free = np.zeros(sites, bool)
    for parameter in problem.abundances:
        free |= loose(parameter.name).reshape(sites, -1).any(1)
    if estimate.status == "unbounded":
        return free | (not free.any())
    if not free.any() or "detection" not in design.predictors:
        return np.zeros(sites, bool)
    # Where nothing was seen and detection is free to be 0, any abundance fits as well as none.
    informative = (design.counts > 0) | ~design.at_rows("detection", loose("detection")).reshape(
        len(design.rows), -1
    ).any(1)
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

    mixed, step = estimate.mixed, 1e-4
    centre = Draws(estimate.values[None], mixed.hyperparameters[None], mixed.effects[None])

    def total_at(*direction: np.ndarray | float) -> np.ndarray:
        moved = Draws(*(part + step * along for part, along in zip(centre, direction, strict=True)))
        return np.nansum(latent().means(moved, _ROUGH_SCENARIOS).reshape(-1, len(index)), 0)

    means, variance = latent().means(centre).reshape(-1, len(index)), latent().total_variance(centre).ravel()
    total, rough = np.nansum(means, 0), total_at(0, 0, 0)
    # The shared effects' own uncertainty has too many directions to take one by one, so it is probed at random.
    probes = _PROBES if latent().private.shared.any() else 0
    noise = conditional_noise(design, mixed, probes, np.random.default_rng(0)) / _PROBES**0.5
    directions = zip(estimate.root.T, mixed.root.T, mixed.follow.T, strict=True)
    from_estimates = sum((((total_at(*direction) - rough) / step) ** 2 for direction in directions), 0 * total)
    variance += from_estimates + sum(((total_at(0, 0, row) - rough) / step) ** 2 for row in noise)
    if estimate.status != "not_converged" and (np.sqrt(from_estimates) > _NO_UPPER_LIMIT * np.maximum(total, 1)).any():
        warn(
            "The total is so uncertain that the counts may set no upper limit on it at all, whatever its interval "
            "says. Check with diagnose(fit) or bootstrap(fit), and quote the lower limit."
        )
    proven = np.where(np.isnan(means), 0, model.proven(design).reshape(means.shape)).sum(0)
    unseen = np.maximum(total - proven, 1e-12)
    factor = np.exp(reach * np.sqrt(np.log1p(np.maximum(variance, 0) / unseen**2)))
    table = [total, np.sqrt(np.maximum(variance, 0)), proven + unseen / factor, proven + unseen * factor]
    sites = np.isfinite(means).sum(0)
    return pd.DataFrame(np.where(sites > 0, table, np.nan).T, index, COLUMNS).assign(sites=sites)
