"""Replicates of a survey whose sites are drawn with replacement, and what they cannot show."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.intervals.few_sites import few_site_doubts
from nmix_jax.analysis.planned_surveys import undetermined_formula
from nmix_jax.data.community import real_sites, whole_sites
from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.inference.optimise.batch import FailedFit, attempt
from nmix_jax.inference.optimise.many import Refits, warm_start
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of

_INSTEAD = "Use method='parametric'."
_STILL = 1e-3  # A spread of this many Wald errors is only the search's tolerance.


def resampled_sites(fit: Fit) -> Refits:
    state = state_of(fit)
    design = state.design
    near = warm_start(fit)
    if not fit.model.independent_sites:
        raise InputError(f"In {type(fit.model).__name__} the sites interact, so cannot be resampled. {_INSTEAD}")
    if design.n_sites == 1:
        raise InputError(f"Only one site has counts, so every resample of the sites is the survey itself. {_INSTEAD}")
    for name, term in design.effects.items():
        if not ("site" in term.term.columns or term.term.population_level or design.is_of_species(name)):
            raise InputError(f"The random effect {name} ties sites together, so they cannot be resampled. {_INSTEAD}")
    for name, predictor in design.predictors.items():
        if "site" in predictor.encoding.columns:
            raise InputError(f"The formula for {name} uses the site's label, so sites cannot be resampled. {_INSTEAD}")

    def make(rng: np.random.Generator, wanted: int) -> list[Fit | FailedFit]:
        resampled = design.select_sites(whole_sites(design.survey, rng.choice(design.real_surveyed[0], design.n_sites)))
        if name := undetermined_formula(resampled):
            return [FailedFit((f"The sites drawn do not determine every term of {name}.",))]
        return [attempt(state.problem._replace(design=resampled), state.estimate.quadrature, near)]

    return Refits(make)


def resampling_doubts(fit: Fit, errors: pd.Series) -> list[str]:
    """Reasons why the replicates' standard deviations, `errors`, may be too small."""
    design = state_of(fit).design
    doubts = few_site_doubts(design.n_sites)
    for name in (name for name in design.predictors if name not in fit.fixed):
        for site in _indispensable_sites(design, name)[:1]:
            doubts.append(
                f"A term of {name} rests on site {fit.survey.sites[site]} alone, so resampling the sites misses "
                "that site's share of the error."
            )
    still = errors.index[np.isfinite(fit.se) & (errors < _STILL * fit.se)]
    if len(still):
        doubts.append(
            f"{' '.join(still[0])} is the same in every replicate, as the sites that determine it do not differ. Its "
            "standard error is not really 0."
        )
    return [f"{doubt} {_INSTEAD}" for doubt in doubts]


def _indispensable_sites(design: Design, name: str) -> np.ndarray:
    """The sites without which a parameter's matrix loses rank: those whose block of the hat matrix has eigenvalue 1."""
    predictor = design.predictors[name]
    basis = np.linalg.qr(predictor.fitted()[0])[0]
    owner = real_sites(design.survey)[design.site_of(name)[predictor.used]]
    leverage = np.bincount(owner, np.square(basis).sum(1))
    suspects = np.flatnonzero(leverage > 1 - 1e-8)
    return suspects[[np.linalg.norm(basis[owner == site], 2) > 1 - 1e-8 for site in suspects]]
