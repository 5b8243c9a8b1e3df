"""The report's section on a whole region: its total, and maps of the estimate and its uncertainty."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from nmix_jax.data.community import rows_of_species
from nmix_jax.errors import FitWarning
from nmix_jax.inference.region.cells import Area
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.output.plot.regions import draw_grid
from nmix_jax.output.reporting.assessment import Assessment
from nmix_jax.output.reporting.markup import Html, element, paragraph
from nmix_jax.output.reporting.sections import Picture, commonest, pictures, totals_table

_MAPS = (
    ("Estimate", "estimate", "Dots are sites. Hatched cells have covariates beyond any site's."),
    ("Uncertainty", "cv", "The standard error of each cell's expected number, as a share of it."),
)


def region(
    result: Fit | Posterior, assessment: Assessment, grid: pd.DataFrame, area: Area, coordinates: Sequence[str]
) -> list[Html]:
    if assessment.total is None:
        return []
    parameter = "abundance" if area is None else "density"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        total = result.total(grid, area=area)
        cells = [rows_of_species(result.survey, grid, species) for species in commonest(result)]
        predicted = [(own, result.predict(parameter, own)) for own in cells if len(own)]
    notes = dict.fromkeys(str(found.message) for found in caught if issubclass(found.category, FitWarning))
    parts = [element("h2", "The whole region")]
    if assessment.severity == "problem":
        parts.append(paragraph("These figures failed a check, and should not be quoted.", "check problem"))
    if np.isfinite(total[["estimate", "upper"]].to_numpy()).all():
        scope = "This total takes the land between the sites to be like them, given the model's covariates."
        if area is None:
            scope += " Each cell is taken as one plot, times any offset in the formula."
        parts += [paragraph(scope), totals_table(result, total.assign(proven=0), "Cells", "All cells")]
    else:
        parts.append(paragraph("The counts do not determine the region's total."))
    parts += [paragraph(note.removesuffix(" extrapolated(newdata) finds them."), "check caution") for note in notes]
    wanted: list[Picture] = []
    for own, table in predicted:
        draw = partial(draw_grid, result, own, table, parameter, coordinates=coordinates)
        wanted += [(name, partial(draw, show), caption) for name, show, caption in _MAPS]
    return parts + pictures(wanted)
