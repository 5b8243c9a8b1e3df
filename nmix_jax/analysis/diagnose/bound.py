"""What a bound K on the sum over N does to a fit, for comparing with software that needs one."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.diagnose.findings import Finding
from nmix_jax.analysis.diagnose.ridge_profile import abundance_name
from nmix_jax.errors import InputError
from nmix_jax.inference.optimise.batch import attempt
from nmix_jax.inference.optimise.many import warm_start
from nmix_jax.inference.results.delta import typical_values
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.inference.results.total import undetermined_sites
from nmix_jax.models.model import whole_number

_TAIL = 1e-7
_AIC_CHANGE = 0.1  # The tolerance of Goldstein and de Valpine (2022).
_MOST_TERMS = 2e7  # Beyond this much work for one evaluation, refits are made only on request.


def _takes_bound(fit: Fit) -> bool:
    return "max_abundance" in fit.model.options() and not fit.model.is_density


def checked_bounds(fit: Fit, given: int | Iterable[int] | None) -> list[int]:
    if given is None:
        return []
    if not _takes_bound(fit):
        raise InputError(f"This model has no sum over N for max_abundance to cut short: {fit.model.title}.")
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    least = int(fit.model.proven(state_of(fit).design).max())
    return sorted({whole_number("max_abundance", bound, max(least, 1)) for bound in several})


def bound_finding(fit: Fit, bounds: list[int]) -> Finding | None:
    if not _takes_bound(fit):
        return None
    model = fit.model
    design = state_of(fit).design
    own = fit.model.options()["max_abundance"]
    if own is not None:
        fits = {**{bound: _refit(fit, bound) for bound in bounds}, own: fit, np.inf: _refit(fit, None)}
        return _compared(fit, fits, own, {})
    usual = int(model.proven(design).max()) + model.customary_margin
    needed = _needed(fit)
    values: dict[str, Any] = {"usual": usual, "needed": needed}
    if not bounds:
        if needed <= usual:
            verdict = f"Any bound K of at least {needed:,.0f} gives this answer, so the usual {usual:,} is enough."
            return Finding("bound", "ok", verdict, "", values)
        units = len(design.rows) if not model.latent_axes(design.survey) else model.proven(design).size * usual / 8
        if units * 2 * usual > _MOST_TERMS:
            enough = f"N reaches {needed:,.0f}" if needed < np.inf else "no K is large enough"
            verdict = f"This fit has no bound. The usual K of {usual:,} in other software would cut it short: {enough}."
            return Finding("bound", "ok", verdict, "Pass max_abundance= to see the effect.", values)
        bounds = [usual, 2 * usual]
    return _compared(fit, {**{bound: _refit(fit, bound) for bound in bounds}, np.inf: fit}, bounds[0], values)


def _needed(fit: Fit) -> float:
    """The N that no site is likely to exceed, given its counts."""
    state = state_of(fit)
    if undetermined_sites(state.problem, state.estimate).any():
        return np.inf
    try:
        upper = state.latent.quantiles(state.centre(), _TAIL)[2]
    except InputError:
        return np.inf
    return float(np.nanmax(upper[state.design.surveyed]))


def _refit(fit: Fit, bound: int | None) -> Fit | None:
    state = state_of(fit)
    problem = state.problem._replace(model=fit.model.replace(max_abundance=bound))
    found = attempt(problem, state.estimate.quadrature, warm_start(fit))
    return found if isinstance(found, Fit) and found.status != "not_converged" else None


def _compared(fit: Fit, fits: dict[Any, Fit | None], bound: int, values: dict[str, Any]) -> Finding:
    """`fits` are by bound, of which infinity is none. The verdict is about `bound`."""
    name = abundance_name(fit)
    rows = [
        [np.nan] * 3 if found is None else [found.loglik, found.aic, _typical(found, name)] for found in fits.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="max_abundance"), ["loglik", "aic", "abundance"]).sort_index()
    (_, aic, held), (_, free_aic, free) = table.loc[bound], table.loc[np.inf]
    values = {**values, "refits": table}
    own = fits[bound] is fit
    if np.isnan(aic - free_aic):
        verdict = f"The fit at K = {bound:,} could not be compared with one with no bound, as a refit failed."
        return Finding("bound", "caution" if own else "ok", verdict, "", values)
    if abs(aic - free_aic) < _AIC_CHANGE and np.isclose(held, free, 0.01, equal_nan=True):
        return Finding("bound", "ok", f"A bound of K = {bound:,} makes no difference that matters.", "", values)
    verdict = (
        f"With a bound of K = {bound:,}, {name} at average covariates is {_worded(held)}; with none it is "
        f"{_worded(free)}. The bound adds {max(aic - free_aic, 0):.2f} to the AIC."
    )
    if own:
        return Finding("bound", "problem", verdict, "Leave out max_abundance.", values)
    return Finding("bound", "ok", f"This fit has no bound. {verdict}", "Expect software with that K to differ.", values)


def _typical(fit: Fit, name: str) -> float:
    state = state_of(fit)
    return typical_values(state.problem, state.estimate).loc[name, "estimate"]


def _worded(abundance: float) -> str:
    return f"{abundance:.3g}" if np.isfinite(abundance) else "unbounded"
