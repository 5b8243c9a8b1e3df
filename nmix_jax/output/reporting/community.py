"""The report's section on a community: its species' coefficients, and its richness."""

from functools import partial

import numpy as np
import pandas as pd

from nmix_jax.analysis.diversity import diversity
from nmix_jax.analysis.goodness_of_fit.statistics import Locations
from nmix_jax.errors import InputError
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.output import plot
from nmix_jax.output.plot.canvas import heading
from nmix_jax.output.reporting.assessment import Assessment
from nmix_jax.output.reporting.markup import Html, element, headed_table, paragraph
from nmix_jax.output.reporting.sections import Picture, pictures

_MOST_PICTURES = 12
_DRAWS = 200


def community(result: Fit | Posterior, assessment: Assessment, coordinates: Locations | None, seed: int) -> list[Html]:
    if len(result.survey.species) < 2 or assessment.total is None:
        return []
    parts = [element("h2", "The community")]
    measures = diversity(result, draws=_DRAWS, seed=seed)["estimate"].unstack("measure")
    ranges = measures.describe().loc[["mean", "min", "max"]].T
    parts.append(paragraph("Richness and diversity count the animals that were missed, of the survey's species only."))
    parts += headed_table(display.section("Estimates across the sites", ranges))
    wanted: list[Picture] = []
    if coordinates is not None:
        draw = partial(plot.site_map, result, coordinates, measures["richness"])
        wanted.append(("Richness", draw, "The estimated number of species at each site."))
    try:
        own = result.species_coef()
    except InputError as reason:
        return [*parts, paragraph(str(reason), "note"), *pictures(wanted)]
    caption = "Each dot is a species, with its 95% interval."
    for parameter, term in own.index.droplevel(0).unique()[:_MOST_PICTURES]:
        wanted.append((f"{heading(parameter)}, {term}", partial(plot.caterpillar, result, parameter, term), caption))
    return [*parts, *pictures(wanted), *headed_table(display.section("Each species' coefficients (SE)", _wide(own)))]


def _wide(own: pd.DataFrame) -> pd.DataFrame:
    """A row for each species."""
    cells = [f"{value:.3g} ({se:.2g})" if np.isfinite(se) else "" for value, se in own[["estimate", "se"]].to_numpy()]
    species = own.index.unique(0)
    return pd.DataFrame(
        np.reshape(cells, (len(species), -1)), species, list(map(" ".join, own.index.droplevel(0).unique()))
    )
