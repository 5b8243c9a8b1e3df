"""One page about a result, for someone who will not run the code."""

import warnings
from typing import Any

import nmix_jax
from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit import statistics as gof_statistics
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.files import PathLike, replacing
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.region.cells import Area, Cells
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.prediction import NewData, as_frame
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import whole_number
from nmix_jax.output.arguments import require_output
from nmix_jax.output.kinds import REPORT
from nmix_jax.output.plot.regions import placed
from nmix_jax.output.reporting import sections
from nmix_jax.output.reporting.assessment import assess
from nmix_jax.output.reporting.community import community
from nmix_jax.output.reporting.markup import document, element, paragraph
from nmix_jax.output.reporting.region import region
from nmix_jax.output.reporting.verdict import verdict


def report(
    fit: Fit | Posterior,
    path: PathLike,
    *,
    title: str = "Survey report",
    coordinates: gof_statistics.Locations | None = None,
    grid: NewData = None,
    area: Area = None,
    replicates: int = 99,
    seed: Seed = 0,
) -> None:
    """Write one HTML page with a verdict, the estimates, their pictures and the checks behind the verdict.

    The page needs no other file and no network, and has no scripts.

    Args:
        fit: A fit or a posterior.
        path: Such as "mallard.html". Under any other suffix, only an earlier report is replaced.
        title: The page's heading.
        coordinates: For a map, and for a fit a test of spatial pattern: as in `plot.site_map`.
        grid: The cells of a region, for its total and for maps: see `total`. They are placed by the columns that
            `coordinates` names, or else by `x` and `y`.
        area: The area of those cells, as in `total`.
        replicates: How many simulated surveys test the goodness of fit. For a fit each is refitted, which takes
            most of the time. 0 leaves the test out, and the page says so.
        seed: The same seed gives the same page.
    """
    design = state_of(require_result(fit)).design
    require_output(path, REPORT, (".html", ".htm"))
    if not isinstance(title, str):
        raise InputError(f"title must be text, not {title!r}.")
    count = whole_number("replicates", replicates, 0)
    number = int(generator(seed).integers(2**32))
    if coordinates is not None:
        gof_statistics.nearest_sites(design, coordinates)
    cells = None if grid is None else as_frame(grid)
    named = isinstance(coordinates, list | tuple) and all(isinstance(name, str) for name in coordinates)
    axes: Any = coordinates if named else ("x", "y")
    if cells is not None:
        placed(cells, axes)
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            Cells(fit.model, design, cells, None, area)  # Or refuse, before the long work.
    assessment = assess(fit, count, coordinates, number)
    body = [
        element("h1", title),
        paragraph(display.extent(design), "note"),
        verdict(fit, assessment),
        *sections.abundance(fit, assessment, coordinates),
        *community(fit, assessment, coordinates, number),
        *([] if cells is None else region(fit, assessment, cells, area, axes)),
        *sections.effects(fit),
        *sections.checks(fit, assessment, number),
        *sections.model(fit),
        element("h2", "About this report"),
        paragraph(
            "The estimates hold only if the model's assumptions do, and no check of the counts can prove that. "
            f"Written by nmix_jax {nmix_jax.__version__}.",
            "note",
        ),
    ]
    with replacing(path) as temporary:
        temporary.write_text(document(title, body), "utf-8", "xmlcharrefreplace")
