"""Whether the protocols of a joined model agree about abundance."""

import warnings

import numpy as np

from nmix_jax.analysis.diagnose.findings import Finding
from nmix_jax.data.protocols import protocol_labels
from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.batch import attempt
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import design_for

_LEVEL = 0.01
_TERM = "protocol_level"


def protocol_finding(fit: Fit) -> Finding | None:
    """Give each protocol its own animals at each site, and test by likelihood ratio whether their level differs.

    Where protocols share sites their estimates err together, so the test errs towards agreement.
    """
    protocols = fit.model.protocol.protocols if fit.model.protocol else ()
    if len(protocols) < 2 or not fit.model.independent_sites or "abundance" in fit.fixed:
        return None
    levels = {p.name: f"{fit.model.formulas[p.name]} + {_TERM}" for p in fit.model.parameters if p.role == "abundance"}
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            survey = _apart(fit, protocols)
            problems = [
                Problem.of(own, design_for(own, survey), fit.fixed) for own in (fit.model, fit.model.replace(**levels))
            ]
    except InputError:  # The formula tells the protocols apart already.
        return None
    same, different = (attempt(problem, state_of(fit).estimate.quadrature) for problem in problems)
    if not (isinstance(same, Fit) and isinstance(different, Fit)) or "not_converged" in (same.status, different.status):
        return Finding(
            "protocols", "caution", "Whether the protocols agree could not be tested, as a refit failed.", "", {}
        )
    from scipy.special import chdtrc

    p = float(chdtrc(len(protocols) - 1, max(2 * (different.loglik - same.loglik), 0)))
    own = different.summary().loc["abundance"].filter(like=_TERM, axis=0).set_axis(list(protocols[1:]))
    ratios = np.exp(own[["estimate", "lower", "upper"]].clip(-700, 700))
    values = {"p": p, "ratios": ratios}
    told = [
        f"{name!r} gives {estimate:.2g} times ({lower:.2g} to {upper:.2g}) the abundance that {protocols[0]!r} does."
        for name, (estimate, lower, upper) in ratios[own["se"] < 2].iterrows()
    ]
    if p < _LEVEL:
        verdict = " ".join([f"The protocols disagree about abundance (p = {p:.2g}).", *told])
        advice = "The joined estimate is a compromise. Check that they count the same plots, and fit each alone."
        return Finding("protocols", "problem", verdict, advice, values)
    if not told:
        verdict = (
            "Alone, the protocols say too little about abundance to disagree, so their agreement is an assumption."
        )
        return Finding("protocols", "ok", verdict, "", values)
    return Finding(
        "protocols", "ok", " ".join([f"The protocols agree about abundance (p = {p:.2g}).", *told]), "", values
    )


def _apart(fit: Fit, protocols: tuple[str, ...]) -> Survey:
    """The survey with a site for each protocol at each site, which keeps the site's covariates."""
    survey = fit.survey
    design = state_of(fit).design
    frame = survey.to_frame()
    for predictor in (predictor for predictor in design.predictors.values() if predictor.level != "visit"):
        for name in set(predictor.frame.columns) & set(survey.covariates):
            units = design.survey.site_index
            if len(predictor.frame) > len(design.survey.sites):
                units = units * len(survey.seasons) + survey.season_index
            frame[name] = predictor.frame[name].array.take(units)
    labels = protocol_labels(survey).set_categories(list(protocols))
    frame = frame.assign(site=survey.site_index * len(protocols) + labels.codes, **{_TERM: labels})[labels.codes >= 0]
    return Survey.from_long(frame, species="species" if len(survey.species) else None)
