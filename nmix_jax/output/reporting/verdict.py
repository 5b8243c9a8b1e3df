"""The report's opening: whether the estimate can be used, and then the estimate."""

import math

import pandas as pd

from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.output.plot.canvas import words
from nmix_jax.output.reporting.assessment import Assessment, status_of
from nmix_jax.output.reporting.markup import Html, box, element, paragraph

_HEADLINES = {
    "ok": "The estimates passed every check",
    "caution": "Use the estimates with care",
    "problem": "Do not rely on these estimates",
}
_NOTHING = "Every count is 0, and the surveys cannot tell absence from a failure to detect."
_MOST_REASONS = 2
_VAGUE = 5
"""An interval whose ends differ by more than this factor is quoted without its estimate."""


def verdict(result: Fit | Posterior, assessment: Assessment) -> Html:
    severity = assessment.severity
    relative = not result.model.with_role("abundance")
    things = result.model.individuals
    worst = [finding for finding in assessment.findings if finding.severity == severity != "ok"]
    reasons = [paragraph(finding.verdict) for finding in worst[:_MOST_REASONS]]
    if len(worst) > _MOST_REASONS:
        reasons.append(paragraph("The section on checks has more."))
    if status_of(result) == "not_converged":
        return _framed("problem", "The model could not be fitted", [paragraph("No estimates are given."), *reasons])
    if assessment.total is None and not relative:
        plain = "They fit a large population that is seldom seen as well as a smaller one, so no total is given."
        usable = [paragraph(finding.verdict) for finding in worst if finding.name == "ridge"]
        parts = (
            [paragraph(plain), *(usable or reasons)] if state_of(result).design.counts.any() else [paragraph(_NOTHING)]
        )
        return _framed("problem", f"These counts cannot say how many {things} there are", parts)
    headline = _HEADLINES[severity]
    if severity == "ok" and assessment.skipped:
        severity = "caution"
        headline = "No problem was found, but not every check was made"
    if assessment.total is None:
        figures = [paragraph("This model compares counts between places and times. It gives no number of animals.")]
    elif len(result.survey.species):
        extent = f"{len(result.survey.species):,} species at {result.n_sites:,} sites"
        figures = [paragraph(extent, "figure"), paragraph("Each species has its own total, below.")]
    else:
        figures = [] if severity == "problem" else _figures(assessment.total, things)
    return _framed(severity, headline, [*figures, *reasons, *map(paragraph, assessment.skipped)])


def _framed(severity: str, headline: str, parts: list[Html]) -> Html:
    return box("section", [element("h2", headline), *parts], f"verdict {severity}")


def _figures(total: pd.DataFrame, things: str) -> list[Html]:
    """The latest total, for each state if there are states."""
    seasons = total.index.get_level_values(0)
    when = f" in season {words(seasons[-1])}" if seasons.nunique() > 1 else ""
    lines = []
    for label, row in total[seasons == seasons[-1]].iterrows():
        estimate, lower, upper = rounded(row)
        state = f" ({label[1]})" if isinstance(label, tuple) else ""
        what = f"{things}{state} at the {row['sites']:,.0f} {'sites' if row['sites'] > 1 else 'site'}{when}"
        least = f" The counts alone prove {row['proven']:,.0f}." if row["proven"] else ""
        if row["upper"] > _VAGUE * max(row["lower"], 1):
            figure = f"From {lower} to {upper} {what}"
            detail = "That 95% interval is too wide to quote one number."
        else:
            figure = f"About {estimate} {what}"
            detail = f"The 95% interval runs from {lower} to {upper}."
        lines += [paragraph(figure, "figure"), paragraph(detail + least)]
    return lines


def rounded(row: pd.Series) -> list[str]:
    """A total and its limits, to the digits that the interval's width supports.

    The limits are rounded outwards, but not to below what the counts prove.
    """
    step = 10 ** max(math.floor(math.log10(max(min(row["upper"] - row["lower"], row["lower"]), 1))) - 1, 0)
    lower = math.floor(row["lower"] / step + 1e-9) * step
    upper = math.ceil(row["upper"] / step - 1e-9) * step
    least = int(min(row["proven"], row["lower"]))
    return [f"{max(value, least):,}" for value in (round(row["estimate"] / step) * step, lower, upper)]
