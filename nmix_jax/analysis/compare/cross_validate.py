"""How well models predict the counts of sites that they were not fitted to."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.analysis.compare.comparable import Results, comparable, converged, ranked
from nmix_jax.analysis.compare.loo import error_of_delta, error_of_sum
from nmix_jax.analysis.compare.spatial_folds import spatial_folds
from nmix_jax.analysis.goodness_of_fit.statistics import Locations
from nmix_jax.analysis.intervals.few_sites import few_site_doubts
from nmix_jax.analysis.refits import refit
from nmix_jax.data.community import real_sites, unstacked
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import site_columns
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.optimise.maximum_likelihood import position_of
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import whole_number


def cross_validate(
    fits: Fit | Results,
    *,
    folds: int | str = 5,
    coordinates: Locations | None = None,
    block_size: float | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Refit each model without one fold of sites at a time, and score it on that fold.

    Args:
        fits: One fit, or a list or mapping of fits to the same counts. All get the same folds.
        folds: How many random folds, or the name of a site covariate whose values are the folds.
        coordinates: For folds of neighbouring sites, which test prediction at a distance: the names of two site
            covariates, as in `goodness_of_fit`. Each fold is then one compact region.
        block_size: The side of square blocks instead, in the coordinates' units. They are dealt out to the folds.
        seed: The same seed gives the same folds.

    Returns:
        A row for each fit, the best first. `deviance` is −2 times the log-probability of the counts left out,
        given the rest, so it reads as AIC does. `delta` is its excess over the best. Each has a standard error.
        A model that did not converge, on all the sites or without some fold, comes last with no delta.
    """
    named = {name: require_fit(fit) for name, fit in comparable([fits] if isinstance(fits, Fit) else fits).items()}
    design = state_of(next(iter(named.values()))).design
    if coordinates is None and block_size is None:
        fold = _assign(design, folds, generator(seed))
    else:
        fold = spatial_folds(design, folds, coordinates, block_size, generator(seed))
    fold = fold.repeat(design.rows_per_site[design.surveyed])
    by_site = all(fit.model.independent_sites and not state_of(fit).design.effects for fit in named.values())
    with Progress("Cross-validating", len(named) * (fold.max() + 1), "fit") as progress:
        found = [_scores(name, fit, fold, by_site, progress) for name, fit in named.items()]
    for doubt in few_site_doubts(design.n_sites):
        warn(doubt)
    scores = np.array([own for own, _ in found])
    eligible = [settled for _, settled in found]
    with np.errstate(invalid="ignore"):
        columns = {
            "deviance": -2 * scores.sum(1),
            "se": 2 * error_of_sum(scores),
            "delta": np.nan,
            "delta_se": error_of_delta(scores, eligible),
        }
    return ranked(pd.DataFrame(columns, pd.Index(list(named), name="model")), "deviance", eligible)


def _assign(design: Design, folds: int | str, rng: np.random.Generator) -> np.ndarray:
    """The fold of each surveyed site."""
    sites = design.n_sites
    if isinstance(folds, str):
        values = site_columns(unstacked(design.survey), [folds], "folds")[folds]
        fold = pd.factorize(values.iloc[real_sites(design.survey)[design.surveyed]])[0]
        if fold.min() < 0 or fold.max() < 1:
            raise InputError(f"To serve as folds, {folds!r} needs a value at every site, and at least two values.")
    elif whole_number("folds", folds, 2) > sites:
        raise InputError(f"folds={folds} is more than the {sites:,} sites with counts.")
    else:
        fold = (rng.permutation(sites) % int(folds))[design.real_surveyed[1]]
    return fold


def _scores(name: str, fit: Fit, fold: np.ndarray, by_site: bool, progress: Progress) -> tuple[np.ndarray, bool]:
    """The log-probability of what was left out, for each site or else each fold, and whether every search converged.

    Where sites share random effects or animals, it is that of all the counts less that of the counts kept.
    """
    design = state_of(fit).design
    scores = []
    troubles = []
    settled = converged(fit)
    for number in range(fold.max() + 1):
        kept = fold != number
        try:
            trained = refit(fit, replace(design, rows=design.rows[kept]).with_counts(design.counts[kept]))
            scores.append(_held_out(fit, trained, np.unique(design.site[~kept]) if by_site else None))
        except InputError as problem:
            raise InputError(f"{name!r} cannot be fitted without fold {number + 1}. {problem}") from None
        if not converged(trained):
            settled = False
            troubles.append("its search did not converge")
        if _unlearnt(fit, trained):
            troubles.append("a covariate varies only among the sites left out")
        progress.advance()
    for trouble in dict.fromkeys(troubles):
        warn(f"The score of {name!r} is unreliable: in {troubles.count(trouble)} of the folds, {trouble}.")
    return np.concatenate(scores), settled


def _held_out(fit: Fit, trained: Fit, sites: np.ndarray | None) -> np.ndarray:
    state = state_of(fit)
    position = position_of(state_of(trained).problem, state_of(trained).estimate)
    points = state.estimate.quadrature
    with jax.enable_x64(True):
        surface = surface_for(state.problem, position, points)
        every_count = -accurate(surface, surface(position, False), 1e-8).value
        if sites is not None and isinstance(surface, Surface):
            real = real_sites(state.design.survey)[sites]
            return np.bincount(real, surface.by_site(position)[sites])[np.unique(real)]
    return np.array([every_count - trained.loglik])


def _unlearnt(fit: Fit, trained: Fit) -> bool:
    """Whether some coefficient has no bearing on the sites kept, so that its value is arbitrary."""
    state = state_of(fit)
    design, coordinates = state.design, state.problem.coordinates
    for name, predictor in design.predictors.items():
        used = predictor.used[state_of(trained).design.rows_per_site[design.site_of(name)[predictor.used]] > 0]
        scaled = predictor.matrix[used] @ coordinates.basis[coordinates.spans[name], coordinates.free[name]]
        if scaled.shape[1] and np.linalg.eigvalsh(scaled.T @ scaled)[0] < 1e-9 * len(used):
            return True
    return False
