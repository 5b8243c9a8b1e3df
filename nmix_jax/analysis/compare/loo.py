"""Ranking posteriors by leave-one-site-out cross-validation, which ArviZ approximates by importance sampling."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from nmix_jax.analysis.compare.comparable import converged, ranked
from nmix_jax.analysis.intervals.few_sites import few_site_doubts
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of

_FEWEST_DRAWS = 100


def loo_table(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    """`loo` is −2 times the expected log predictive density, so that it reads as AIC does."""
    found = [_leave_one_out(name, posterior) for name, posterior in posteriors.items()]
    scores = np.array([by_site for by_site, _, _ in found])
    loo = -2 * scores.sum(1)
    eligible = [converged(posterior) for posterior in posteriors.values()]
    weights = np.zeros(len(scores))
    if any(eligible):
        weights[eligible] = stacking_weights(scores[eligible])
    columns = {
        "p_loo": [effective for _, effective, _ in found],
        "loo": loo,
        "se": 2 * error_of_sum(scores),
        "delta": np.nan,
        "delta_se": error_of_delta(scores, eligible),
        "weight": weights,
        "unreliable_sites": [unreliable for _, _, unreliable in found],
    }
    table = ranked(pd.DataFrame(columns, pd.Index(list(posteriors), name="model")), "loo", eligible)
    for doubt in few_site_doubts(scores.shape[1]):
        warn(doubt)
    for name, count in table["unreliable_sites"].items():
        if count:
            warn(
                f"LOO is unreliable for {name!r}: {count:,} of its sites have too high a Pareto k. Draw more, or fit "
                "by maximum likelihood and use cross_validate."
            )
    return table


def _leave_one_out(name: str, posterior: Posterior) -> tuple[np.ndarray, float, int]:
    """Each site's score, the effective number of parameters, and how many sites the approximation fails at."""
    if not posterior.model.independent_sites:
        raise InputError(
            f"LOO leaves out one site at a time, and the sites of {name!r} depend on each other "
            f"({posterior.model.title}). Fit by maximum likelihood, and use compare or cross_validate."
        )
    if np.prod(state_of(posterior).chains.shape) < _FEWEST_DRAWS:
        raise InputError(f"LOO needs at least {_FEWEST_DRAWS} draws, and {name!r} has fewer.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's notices, and its own wording of the warning about Pareto k.
        import arviz

        found = arviz.loo(posterior.to_arviz(), pointwise=True)
    scores, effective = (found.loo_i, found.p_loo) if arviz.__version__.startswith("0.") else (found.elpd_i, found.p)
    return np.asarray(scores), float(effective), int((np.asarray(found.pareto_k) > found.good_k).sum())


def error_of_sum(scores: np.ndarray) -> np.ndarray:
    """The standard error of each row's sum. One term gives none."""
    terms = scores.shape[1]
    return np.sqrt(terms * scores.var(1, ddof=1)) if terms > 1 else np.full(len(scores), np.nan)


def error_of_delta(scores: np.ndarray, eligible: Sequence[bool]) -> np.ndarray:
    """The standard error of each eligible row's deviance less that of the best one."""
    totals = np.where(eligible, np.nan_to_num(scores.sum(1), nan=-np.inf), -np.inf)
    return np.where(eligible, 2 * error_of_sum(scores - scores[totals.argmax()]), np.nan)


def stacking_weights(scores: np.ndarray) -> np.ndarray:
    """The mixture of the models that best predicts the sites left out (Yao and others 2018), found by EM."""
    density = np.exp(scores - scores.max(0))
    weights = np.full(len(scores), 1 / len(scores))
    for _ in range(20_000):
        gain = (density / (weights @ density)).mean(1)
        weights = weights * gain
        if (gain.max() - 1) * scores.shape[1] < 1e-6:  # This bounds the log score that is still to be gained.
            break
    return weights
