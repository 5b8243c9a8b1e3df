"""`--save` and `--report`, and the commands that read a saved result: `nmix show` and `nmix report`."""

import argparse
from pathlib import Path
from typing import Any

from nmix_jax.cli.commands.regions import area_from, grid_from
from nmix_jax.cli.commands.results import check_output, check_requests, deliver, show
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.output.kinds import REPORT, SAVED_RESULT
from nmix_jax.output.reporting.report import report
from nmix_jax.output.storage import load, save
from nmix_jax.output.tables import fit_record, posterior_record


def check_keep(arguments: argparse.Namespace) -> None:
    """Find the mistakes in the two paths before the long work starts."""
    for path, kind in ((arguments.save, SAVED_RESULT), (arguments.report, REPORT)):
        if path is not None:
            check_output(arguments, path, kind)


def keep(arguments: argparse.Namespace, result: Fit | Posterior) -> None:
    """Save first, so that stopping a slow report loses nothing."""
    if arguments.save:
        save(result, arguments.save)
    if arguments.report:
        title = Path(arguments.file).stem
        report(result, arguments.report, title=title, seed=arguments.seed or 0, **_region(arguments, result))


def _region(arguments: argparse.Namespace, result: Fit | Posterior) -> dict[str, Any]:
    """The report's arguments for a grid."""
    if (cells := grid_from(arguments, result.survey)) is None:
        return {}
    return {"grid": cells, "area": area_from(arguments), "coordinates": arguments.grid_coordinates}


def run_show(arguments: argparse.Namespace) -> None:
    result = load(arguments.file)
    check_requests(arguments, result.model, result.survey)
    record = fit_record(result) if isinstance(result, Fit) else posterior_record(result)
    show(arguments, result, record, deliver(arguments, result))


def run_report(arguments: argparse.Namespace) -> None:
    check_output(arguments, arguments.page, REPORT)
    names = "title", "coordinates", "replicates", "seed"
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    result = load(arguments.file)
    report(result, arguments.page, **{"title": Path(arguments.file).stem, **_region(arguments, result), **given})
