"""Ranking models by an information criterion."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from nmix_jax.analysis.compare.comparable import Results, comparable, converged, ranked
from nmix_jax.analysis.compare.loo import loo_table
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import Result
from nmix_jax.models.model import choose

CRITERIA = ("aic", "aicc", "bic", "qaic", "qaicc")


def compare(fits: Results, *, criterion: str | None = None, c_hat: float | None = None) -> pd.DataFrame:
    """Rank fits to the same counts, the best first.

    Args:
        fits: A list of fits or of posteriors, or a mapping of names to them.
        criterion: "aic", "aicc", "bic", "qaic" or "qaicc"; "loo" for posteriors. By default "aic", or "qaic"
            if there is a `c_hat`.
        c_hat: The overdispersion of the most general model, from `goodness_of_fit`. Below 1 counts as 1.

    Returns:
        A row for each fit, with its criteria, `delta` (how far its criterion is above the best) and `weight`.
        A fit that did not converge comes last, with no delta and a weight of 0.
    """
    return ranking(comparable(fits), criterion, c_hat)


def ranking(named: Mapping[str, Result], criterion: str | None, c_hat: float | None) -> pd.DataFrame:
    if not all(isinstance(result, Fit) for result in named.values()):
        if criterion not in (None, "loo") or c_hat is not None:
            raise InputError("Posteriors are compared by criterion='loo' only, which takes no c_hat.")
        return loo_table(cast(Mapping[str, Posterior], named))
    fits = cast(Mapping[str, Fit], named)
    criterion = checked_criterion(criterion, c_hat)
    rows = [{"n_parameters": fit.n_parameters, "loglik": fit.loglik, **criteria(fit, c_hat)} for fit in fits.values()]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    eligible = [converged(fit) for fit in fits.values()]
    if any(eligible) and not np.isfinite(table[criterion][eligible]).any():
        raise InputError(f"No fit has a finite {criterion}: there are too few sites for so many parameters.")
    table = ranked(table, criterion, eligible)
    support = np.exp(-table["delta"] / 2).fillna(0)
    table = table.assign(weight=support / (support.sum() or 1), status=[fits[name].status for name in table.index])
    if table["status"].iloc[0] == "unbounded":
        warn(_unbounded_winner(table))
    return table


def checked_criterion(criterion: str | None, c_hat: float | None) -> str:
    if criterion is None:
        criterion = "aic" if c_hat is None else "qaic"
    if criterion == "loo":
        raise InputError("criterion='loo' needs posteriors, from sample(). For fits, use 'aic' or cross_validate.")
    choose("criterion", criterion, dict.fromkeys(CRITERIA))
    if criterion.startswith("q") != (c_hat is not None):
        raise InputError("c_hat and criterion='qaic' or 'qaicc' go together. Take c_hat from goodness_of_fit.")
    if c_hat is not None and (not isinstance(c_hat, int | float | np.number) or not 0 < c_hat < math.inf):
        raise InputError(f"c_hat must be a positive number, not {c_hat!r}.")
    return criterion


def criteria(fit: Fit, c_hat: float | None) -> dict[str, float]:
    """The quasi criteria count c-hat as a parameter when it is above 1 (Burnham and Anderson 2002)."""
    found = {"aic": fit.aic, "aicc": fit.aicc, "bic": fit.bic}
    if c_hat is not None:
        k = fit.n_parameters + int(c_hat > 1)
        qaic = 2 * k - 2 * fit.loglik / max(c_hat, 1)
        spare = fit.n_sites - k - 1
        found |= {"qaic": qaic, "qaicc": qaic + 2 * k * (k + 1) / spare if spare > 0 else math.inf}
    return found


def _unbounded_winner(table: pd.DataFrame) -> str:
    doubt = (
        f"The best-ranked model, {table.index[0]!r}, has no finite estimate of abundance. It can describe the "
        "counts and the covariates' effects, but not how many animals there are."
    )
    finite = table[table["status"].isin(["converged", "boundary"])]
    if finite.empty:
        return doubt
    return f"{doubt} The best of the others is {finite.index[0]!r}, {finite['delta'].iloc[0]:.1f} behind."
