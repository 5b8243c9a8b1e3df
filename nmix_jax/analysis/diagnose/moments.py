"""The checks on repeated binomial counts of Dennis, Morgan and Ridout (2015), and of Haines (2016)."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from nmix_jax.analysis.diagnose.findings import Finding, Severity
from nmix_jax.analysis.intervals.profile import HIGHER
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.moments import CountMoments
from nmix_jax.models.observations.binomial import Binomial
from nmix_jax.models.parameter import expit, logit

_MORE_DATA = "More visits to each site help most."
_ROUNDING = 1e-9
_LOGITS = np.linspace(-9, 5, 57)


def moment_findings(fit: Fit) -> Iterator[Finding]:
    model = fit.model
    design = state_of(fit).design
    if not isinstance(model, Closed) or not isinstance(model.observation, Binomial) or len(fit.survey.species) > 1:
        return
    moments = CountMoments.of(design.counts, design.site)
    if np.isnan(moments.product) or not moments.mean or {"abundance", "detection"} & fit.fixed.keys():
        return
    plain = not any(p.varies or p.fitted()[1].any() for p in design.predictors.values())
    # The diagnostics foretell an infinite estimate. Where the fit is finite all the same, they only warn.
    failure: Severity = "problem" if fit.status == "unbounded" else "caution"
    aside = "" if plain else " This check ignores the covariates."
    yield _covariance(moments, failure, aside)
    if model.mixture.name == "negbin":
        yield _second_diagnostic(moments, failure, aside)
    yield _estimates(moments, model.mixture.name == "poisson", aside)
    if plain and model.mixture.name == "poisson" and model.likelihood == "exact" and model.max_abundance is None:
        yield _concentrated(fit, moments.mean)


def _covariance(moments: CountMoments, failure: Severity, aside: str) -> Finding:
    value = moments.covariance
    values = {"covariance": moments.covariance}
    if value > 0:
        verdict = f"Counts at the same site are positively related (covariance {value:.3g}), as the model needs."
        return Finding("covariance", "ok", verdict + aside, "", values)
    verdict = (
        f"Counts at the same site are not positively related (covariance {value:.3g}), which points to an infinite "
        "estimate of abundance."
    )
    return Finding("covariance", failure, verdict + aside, _MORE_DATA, values)


def _second_diagnostic(moments: CountMoments, failure: Severity, aside: str) -> Finding:
    value = moments.mean - moments.square + moments.product
    if value > 0:
        verdict = f"Counts vary less within a site than Poisson counts would (by {value:.3g}), as the model needs."
        return Finding("within-site variance", "ok", verdict + aside, "", {"diagnostic": value})
    verdict = (
        f"Counts vary at least as much within a site as Poisson counts would (by {-value:.3g} more). With a negative "
        "binomial mixture that points to an infinite estimate of abundance."
    )
    advice = "Compare the Poisson and zero-inflated mixtures, and look for missing detection covariates."
    return Finding("within-site variance", failure, verdict + aside, advice, {"diagnostic": value})


def _estimates(moments: CountMoments, poisson: bool, aside: str) -> Finding:
    """Under a Poisson mixture, p is the correlation of two counts at a site."""
    variance = moments.square - moments.mean**2
    p = (moments.covariance / variance if variance > 0 else np.nan) if poisson else moments.detection
    values = {"abundance": np.nan, "detection": np.nan, "abundance_variance": np.nan}
    no_match = "No abundance and detection match the counts' means, variances and covariances"
    if not (p > 0 and moments.covariance >= 0):
        return Finding("moments", "caution", f"{no_match}.{aside}", _MORE_DATA, values)
    if p > 1 + _ROUNDING:
        verdict = f"{no_match}: detection would be {p:.3g}, which is above 1."
        advice = "The sites with more visits seem to have more animals. Check how the repeat visits were chosen."
        return Finding("moments", "caution", verdict + aside, advice, values)
    mean = moments.mean / p
    values = {"abundance": mean, "detection": p, "abundance_variance": mean if poisson else moments.covariance / p**2}
    verdict = f"The moment estimates are {mean:.3g} for abundance and {p:.3g} for detection."
    if values["abundance_variance"] < mean * (1 - _ROUNDING):
        verdict += (
            f" They need a variance of {values['abundance_variance']:.3g} for abundance, and this mixture's is never "
            "below its mean."
        )
        return Finding("moments", "caution", verdict + aside, "Compare the Poisson mixture.", values)
    return Finding("moments", "ok", verdict + aside, "", values)


def _concentrated(fit: Fit, mean: float) -> Finding:
    """At any peak λp is the mean count, so the likelihood along that curve shows every peak."""
    state = state_of(fit)
    problem = state.problem
    name = "concentrated likelihood"
    logits = _LOGITS
    if fit.status == "converged":
        estimate = float(logit(min(mean / np.exp(state.estimate.values[0]), 1 - 1e-12)))
        logits = np.sort(np.append(logits[np.abs(logits - estimate) > 0.05], estimate))
    thetas = [problem.coordinates.start({"abundance": np.log(mean / expit(x)), "detection": x}) for x in logits]
    with jax.enable_x64(True):
        surface = Surface(problem, thetas[0])
        loglik = np.array([-surface(theta).value for theta in thetas])
    changes = np.diff(loglik)
    rising = changes[np.abs(changes) > 1e-9 * np.abs(loglik[1:])] > 0
    peaks = int((np.append(True, rising) & ~np.append(rising, False)).sum())
    curve = pd.DataFrame({"detection": expit(logits), "abundance": mean / expit(logits), "loglik": loglik})
    best = float(expit(logits[loglik.argmax()]))
    values = {"detection": best, "peaks": peaks, "curve": curve}
    if fit.status == "unbounded" and loglik.max() <= fit.loglik + HIGHER:
        verdict = "With abundance set to the mean count over detection, the likelihood is highest as detection nears 0."
        return Finding(name, "problem", verdict, _MORE_DATA, values | {"detection": 0.0})
    if loglik.max() > fit.loglik + HIGHER:
        verdict = f"The likelihood is higher at a detection of {best:.3g} than at the fit's estimate."
        return Finding(name, "problem", verdict, f"Refit with fixed={{'detection': {best:.3g}}} and compare.", values)
    if peaks > 1:
        verdict = f"The likelihood has {peaks} peaks over detection. The fit is at the highest."
        return Finding(name, "caution", verdict, "Look at ridge_profile(fit) before quoting an interval.", values)
    return Finding(name, "ok", f"The likelihood has one peak over detection, at {best:.3g}.", "", values)
