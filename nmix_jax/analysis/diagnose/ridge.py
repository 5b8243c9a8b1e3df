"""How well abundance is told from detection, and what can be used when it is not."""

from typing import Any

import numpy as np

from nmix_jax.analysis.diagnose.findings import Finding
from nmix_jax.analysis.diagnose.ridge_profile import abundance_name, abundance_profile, has_ridge, rotated, typical_site
from nmix_jax.analysis.intervals.profile import HIGHER
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import normal_quantile
from nmix_jax.inference.results.result import state_of

_WIDE = 10  # The ratio of the upper to the lower limit beyond which abundance is poorly known.


def ridge_finding(fit: Fit, level: float) -> Finding | None:
    state = state_of(fit)
    if not has_ridge(fit) or not state.design.counts.any():
        return None
    profile, constant = abundance_profile(fit)
    unbounded = fit.status == "unbounded"
    lower, upper = (float(np.exp(x + constant)) for x in profile.interval(normal_quantile(level) ** 2 / 2))
    estimate = float(np.exp(profile.scale * profile.peak + constant))
    if unbounded and not upper < np.inf:
        estimate = np.inf if state.estimate.infinite else np.nan
    summary = fit.summary(level)
    usable = summary[np.isfinite(summary["se"]) & (summary["se"] > 0)]
    values: dict[str, Any] = {"abundance": estimate, "lower": lower, "upper": upper, "estimable": usable}
    name = abundance_name(fit)
    share = f"{100 * level:g}%"
    counted = ""
    if (table := rotated(fit, level)) is not None:
        values["rotated"], (count, error, least, most) = table, table.loc["expected_count"]
        if np.isfinite(error):
            counted = f" The expected count there is {count:.3g} ({least:.3g} to {most:.3g})."
    subject = f"{typical_site(fit).words.capitalize()}, {name}"

    if profile.gain > HIGHER:
        verdict = f"The log-likelihood is {profile.gain:.3g} higher elsewhere on the ridge, so it has another peak."
        return Finding("ridge", "problem", verdict, "Look at ridge_profile(fit), and try a simpler model.", values)
    if unbounded:
        terms = ", ".join(map(" ".join, usable.index))
        least_known = f"is at least {lower:.3g} (the lower end of a {share} profile interval)"
        verdict = f"{subject} {least_known if lower > 0 else 'has no lower limit that could be found'}.{counted}"
        if terms:
            verdict += f" These coefficients have valid standard errors: {terms}."
        return Finding(
            "ridge", "problem", verdict, "Quote these, and treat the counts as an index of abundance.", values
        )
    if np.isnan(lower + upper):
        verdict = f"{subject} is {estimate:.3g}, but its profile could not be followed to both limits.{counted}"
        return Finding("ridge", "caution", verdict, "Use bootstrap(fit) for an interval.", values)
    if np.isinf(upper):
        verdict = f"{subject} is {estimate:.3g}, but its {share} profile interval, from {lower:.3g}, has no upper end."
        advice = "Quote the lower limit. The standard error and the usual interval understate the uncertainty."
        return Finding("ridge", "caution", verdict + counted, advice, values)
    verdict = f"{subject} is {estimate:.3g}, with a {share} profile interval of {lower:.3g} to {upper:.3g}.{counted}"
    if upper > _WIDE * lower:
        return Finding("ridge", "caution", verdict, "That is a wide range: quote it rather than the estimate.", values)
    return Finding("ridge", "ok", verdict, "", values)
