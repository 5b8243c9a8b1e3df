"""The report's body: abundance, effects, checks and the model."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.diagnose.findings import Finding
from nmix_jax.analysis.goodness_of_fit.statistics import Locations
from nmix_jax.errors import InputError
from nmix_jax.inference.results import display
from nmix_jax.inference.results.display import page_of
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.inference.results.species import counted_by_species
from nmix_jax.output import plot
from nmix_jax.output.plot.canvas import heading, words
from nmix_jax.output.plot.covariates import covariates_of
from nmix_jax.output.plot.detection import distance_protocols
from nmix_jax.output.reporting.assessment import Assessment, status_of
from nmix_jax.output.reporting.markup import Html, box, element, headed_table, paragraph, picture, table
from nmix_jax.output.reporting.verdict import rounded

_RESULTS = {"ok": "Passed", "caution": "Caution", "problem": "Problem"}
_MOST_EFFECTS = 16
_MOST_SPECIES = 4

Picture = tuple[str, Callable[..., Any], str]
"""A picture's name, what draws it, and its caption."""


def pictures(wanted: Iterable[Picture]) -> list[Html]:
    """Those that can be drawn, and a line about each that cannot."""
    drawn, notes = [], []
    for name, draw, caption in wanted:
        try:
            drawn.append(picture(draw, f"{name}. {caption}".strip()))
        except InputError as reason:
            notes.append(paragraph(f"{name}: not shown. {str(reason).removesuffix(' See fit.warnings.')}", "note"))
    return [*([box("div", drawn, "pictures")] if drawn else []), *notes]


def totals_table(result: Fit | Posterior, total: pd.DataFrame, units: str, everywhere: str) -> Html:
    changing = bool(result.model.latent_axes(result.survey) or len(result.survey.species))
    rows = [[", ".join(map(heading, total.index.names)) if changing else "", "Estimate", "Lower", "Upper", units]]
    for label, row in total.iterrows():
        name = ", ".join(map(words, label if isinstance(label, tuple) else [label])) if changing else everywhere
        rows.append([name, *rounded(row), f"{row['sites']:,.0f}"])
    if len(result.survey.species):
        evidence = ["Rests on", *result.evidence()[total.index.get_level_values("species")]]
        rows = [[*row, kind] for row, kind in zip(rows, evidence, strict=True)]
    return table(rows)


def commonest(result: Fit | Posterior) -> list[Any]:
    """The few species of a community that get pictures of their own. Any other survey has just None."""
    counted = np.nan_to_num(counted_by_species(state_of(result).design)) if len(result.survey.species) else None
    return [None] if counted is None else list(result.survey.species[np.argsort(-counted)[:_MOST_SPECIES]])


def abundance(result: Fit | Posterior, assessment: Assessment, coordinates: Locations | None) -> list[Html]:
    if (total := assessment.total) is None:
        return []
    changing = bool(result.model.latent_axes(result.survey))
    wanted: list[Picture] = []
    for species in commonest(result):
        if changing:
            draw = partial(plot.trajectory, result, species=species)
            wanted.append(("Through time", draw, "The band is the 95% interval."))
        caption = "Each dot is a site. Its height above the dashed line is the number that the surveys missed."
        wanted.append(("Site by site", partial(plot.site_abundance, result, species=species), caption))
        if coordinates is not None:
            draw = partial(plot.site_map, result, coordinates, species=species)
            wanted.append(("Map", draw, "The estimate for each site."))
    scope = "The totals include those that were missed. They cover the survey's sites, not the land between."
    if len(result.survey.species) > _MOST_SPECIES:
        scope += f" The pictures are of the {_MOST_SPECIES} species that were counted most."
    doubt = [paragraph("These figures failed a check, and should not be quoted.", "check problem")]
    return [
        element("h2", f"How many {result.model.individuals}"),
        *(doubt if assessment.severity == "problem" else []),
        paragraph(f"{scope} Lower and upper are the ends of a 95% interval."),
        totals_table(result, total, "Sites", "All sites"),
        *pictures(wanted),
    ]


def effects(result: Fit | Posterior) -> list[Html]:
    if status_of(result) == "not_converged":
        return []
    names = [parameter.name for parameter in result.model.parameters if parameter.name not in result.fixed]
    pairs = [(name, covariate) for name in names for covariate in covariates_of(result, name)]
    if status_of(result) == "unbounded":
        detection = result.model.with_role("detection")
        undetermined = [p.name for p in result.model.parameters if p.animals or p == detection]
        pairs = [(name, covariate) for name, covariate in pairs if name not in undetermined]
    wanted: list[Picture] = [
        (f"{heading(name)} and {covariate}", partial(plot.effect, result, name, covariate), "")
        for name, covariate in pairs[:_MOST_EFFECTS]
    ]
    for protocol in distance_protocols(result) if status_of(result) != "unbounded" else ():
        title = "Detection and distance" + (f" ({protocol})" if protocol else "")
        wanted.append((title, partial(plot.detection_function, result, protocol=protocol), ""))
    if not wanted:
        return []
    more = f" Only the first {_MOST_EFFECTS} of {len(pairs)} are drawn." if len(pairs) > _MOST_EFFECTS else ""
    guide = "Each picture changes one thing and holds the rest at typical values. Bands and bars are 95% intervals."
    return [element("h2", "What makes a difference"), paragraph(guide + more), *pictures(wanted)]


def checks(result: Fit | Posterior, assessment: Assessment, seed: int) -> list[Html]:
    parts = [element("h2", "Checks"), *map(_finding, assessment.findings)]
    parts += [paragraph(reason, "note") for reason in assessment.skipped]
    if status_of(result) == "not_converged":
        return parts
    wanted: list[Picture] = [
        (
            "Observed and expected counts",
            partial(plot.frequencies, result, seed=seed),
            "If the model fits, the dots lie near the tops of the bars.",
        ),
        (
            "Residuals",
            partial(plot.residuals, result, "site_sum", seed=seed),
            "Each dot is a site. If the model fits, they follow the dashed line.",
        ),
    ]
    if isinstance(result, Fit) and result.model.in_plot():
        caption = "The counts allow any abundance at which the curve is above the dashed line."
        wanted.append(("Abundance or detection", partial(plot.ridge, result), caption))
    parts += pictures(wanted)
    if assessment.tests is not None:
        parts += headed_table(display.section("The survey against simulated ones", assessment.tests))
    return parts


def _finding(finding: Finding) -> Html:
    lead = element("strong", f"{_RESULTS[finding.severity]}: {finding.name.replace('_', ' ')}.")
    advice = [paragraph(finding.advice, "note")] if finding.advice else []
    return box("div", [box("p", [lead, element("span", finding.verdict)]), *advice], f"check {finding.severity}")


def model(result: Fit | Posterior) -> list[Html]:
    page = page_of(result)
    counts = state_of(result).design.counts
    parts = [element("h2", "The model"), paragraph(f"{page.title}.")]
    extent = f"The counts run from {counts.min():,.0f} to {counts.max():,.0f}, with a mean of {counts.mean():,.2f}."
    if lost := int((~np.isnan(result.survey.counts)).sum()) - len(counts):
        extent += f" Left out because a covariate was missing: {lost:,}."
    parts += [paragraph(extent), paragraph(". ".join(page.facts[1:]) + ".")]
    if status_of(result) == "not_converged":
        return [*parts, table([["Parameter", "Formula"], *map(list, result.model.formulas.items())])]
    return parts + [part for section in page.sections for part in headed_table(section)]
