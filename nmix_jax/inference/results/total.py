"""The total of N over a survey's sites, and its uncertainty, from a maximum-likelihood estimate."""

from collections.abc import Callable

import numpy as np

from nmix_jax.errors import warn
from nmix_jax.inference.effects.uncertainty import EffectUncertainty
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.estimate import NOTICEABLE, Estimate
from nmix_jax.inference.results.latent import Latent, sum_by, total_index
from nmix_jax.inference.results.prediction import normal_quantile

_STEP = 1e-4
_NO_UPPER_LIMIT = 0.51  # The relative error at which the 95% interval of a total's reciprocal reaches 0.
_FEW = 15
_ROUGH_SCENARIOS = 64  # Of unknown effects: enough for the slopes of a total.


def undetermined_sites(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Which sites have an abundance that the counts do not bound."""
    design = problem.design
    sites = len(design.survey.sites)

    def undetermined(name: str) -> np.ndarray:
        flat = estimate.flat[problem.coordinates.spans[name]]
        return (np.abs(design.predictors[name].matrix @ flat) > NOTICEABLE).any(1)

    free = np.zeros(sites, bool)
    for parameter in problem.abundances:
        free |= undetermined(parameter.name).reshape(sites, -1).any(1)
    if estimate.status == "unbounded":
        return free | (not free.any())
    detection = problem.model.with_role("detection")
    if not free.any() or detection is None:
        return np.zeros(sites, bool)
    # Where nothing was seen and detection is free to be 0, any abundance fits as well as none.
    free_detection = design.at_rows(detection.name, undetermined(detection.name)).reshape(len(design.rows), -1).any(1)
    informative = (design.counts > 0) | ~free_detection
    return free & (design.rows_per_site > 0) & (np.bincount(design.site, informative, sites) == 0)


def total_abundance(
    uncertainty: EffectUncertainty, latent: Callable[[], Latent], group: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Σ E[N | counts] over each group of sites. Its variance is Σ Var[N | counts] plus that due to the coefficients.

    The interval is log-normal for the animals beyond those that the counts prove, so it never falls below them.
    """
    problem = uncertainty.problem
    estimate = uncertainty.estimate
    model, design, _, _ = problem
    index = total_index(model, design.survey)
    z = normal_quantile(level)
    free = np.bincount(group, undetermined_sites(problem, estimate)).repeat(len(index)) > 0
    row = [np.inf if estimate.infinite else np.nan, np.inf, np.nan, np.inf]
    if free.all() or estimate.status == "unbounded":
        sites = np.bincount(group[design.described], minlength=group.max() + 1).repeat(len(index))
        return np.tile(row, (len(sites), 1)), sites

    def summed(by_site: np.ndarray) -> np.ndarray:
        return sum_by(group, by_site.reshape(-1, len(index))).ravel()

    mixed = estimate.mixed
    centre = estimate.as_draw()
    means = latent().means(centre).reshape(-1, len(index))
    total = summed(means)
    given_estimates = latent().total_variance(centre, group).ravel()

    def rough_total(*direction: np.ndarray | float) -> np.ndarray:
        stepped = Draws(*(part + _STEP * along for part, along in zip(centre, direction, strict=True)))
        return summed(latent().means(stepped, _ROUGH_SCENARIOS))

    at_centre = rough_total(0, 0, 0)

    def variance_along(*direction: np.ndarray | float) -> np.ndarray:
        return ((rough_total(*direction) - at_centre) / _STEP) ** 2

    from_estimates = sum(map(variance_along, estimate.root.T, mixed.root.T, mixed.follow.T), np.zeros_like(total))
    # The shared effects' own uncertainty has too many directions to take one by one, so it is probed.
    probes = uncertainty.probes() if latent().integrated.shared.any() else ()
    from_effects = sum(variance_along(0, 0, row) for row in probes)
    variance = np.maximum(given_estimates + (from_estimates + from_effects), 0)
    vague = np.sqrt(from_estimates) > _NO_UPPER_LIMIT * np.maximum(total, 1)
    if estimate.status != "not_converged" and (vague & ~free).any():
        warn(
            "The total is so uncertain that the counts may set no upper limit on it at all, whatever its interval "
            "says. Check with diagnose(fit) or bootstrap(fit), and quote the lower limit."
        )
    proven = summed(np.where(np.isnan(means), 0, model.proven(design).reshape(means.shape)))
    unseen = np.maximum(total - proven, 1e-12)
    factor = np.exp(z * np.sqrt(np.log1p(variance / unseen**2)))
    lower = proven + unseen / factor
    # A log-normal never reaches 0, yet where few animals are expected to be unseen, there may well be none.
    table = [total, np.sqrt(variance), np.where(unseen < _FEW, np.floor(lower + 1e-9), lower), proven + unseen * factor]
    sites = summed(np.isfinite(means)).astype(int)
    return np.where(free[:, None], row, np.where(sites > 0, table, np.nan).T), sites
