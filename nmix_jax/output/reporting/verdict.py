"""The report's opening: whether the estimate can be used, and then the estimate."""

import math

import pandas as pd

from nmix_jax.inference.fit import Fit
from nmix_jax.inference.posterior import Posterior
from nmix_jax.models.glmm import GLMM
from nmix_jax.output.plot.canvas import words
from nmix_jax.output.reporting.assessment import Assessment, status_of
from nmix_jax.output.reporting.markup import Html, box, element, paragraph

_HEADLINES = {
    "ok": "The estimates passed every check",
    "caution": "Use the estimates with care",
    "problem": "Do not rely on these estimates",
}


def verdict(result: Fit | Posterior, assessment: Assessment) -> Html:
    severity, relative = assessment.severity, isinstance(result.model, GLMM)
    reasons = [paragraph(f.verdict) for f in assessment.findings if f.severity == severity != "ok"]
    if status_of(result) == "not_converged":
        return _framed("problem", "The model could not be fitted", [paragraph("No estimates are given."), *reasons])
    if assessment.total is None and not relative:
        plain = "They fit a large population that is seldom seen as well as a smaller one, so no total is given."
        return _framed("problem", "These counts cannot say how many animals there are", [paragraph(plain), *reasons])
    headline = _HEADLINES[severity]
    if severity == "ok" and assessment.skipped:
        severity, headline = "caution", "No problem was found, but not every check was made"
    if assessment.total is None:
        figures = [paragraph("This model compares counts between places and times. It gives no number of animals.")]
    else:
        figures = [] if severity == "problem" else _figures(assessment.total)
    return _framed(severity, headline, [*figures, *reasons, *map(paragraph, assessment.skipped)])


def _framed(severity: str, headline: str, parts: list[Html]) -> Html:
    return box("section", [element("h2", headline), *parts], f"verdict {severity}")


def _figures(total: pd.DataFrame) -> list[Html]:
    """The latest total, for each state if there are states."""
    seasons = total.index.get_level_values(0)
    when, lines = f" in season {words(seasons[-1])}" * (seasons.nunique() > 1), []
    for label, row in total[seasons == seasons[-1]].iterrows():
        estimate, lower, upper = rounded(row)
        state = f" ({label[1]})" if isinstance(label, tuple) else ""
        lines += [
            paragraph(f"About {estimate} animals{state} at the {row['sites']:,.0f} sites{when}", "figure"),
            paragraph(f"The 95% interval runs from {lower} to {upper}."),
        ]
    return lines


def rounded(row: pd.Series) -> list[str]:
    """A total and its limits, to the digits that the interval's width supports. The limits are rounded outwards."""
    step = 10 ** max(math.floor(math.log10(max(min(row["upper"] - row["lower"], row["lower"]), 1))) - 1, 0)
    steps = round(row["estimate"] / step), math.floor(row["lower"] / step), math.ceil(row["upper"] / step - 1e-9)
    return [f"{count * step:,}" for count in steps]
