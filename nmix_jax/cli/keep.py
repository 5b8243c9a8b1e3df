"""`--save` and `--report`, and the commands that read a saved result: `nmix show` and `nmix report`."""

import argparse
from pathlib import Path
from typing import Any

from nmix_jax.cli.results import add_result_options, check_output, check_requests, deliver, show
from nmix_jax.cli.survey_options import add_spelling_options, listed
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.output.kinds import REPORT, SAVED_RESULT
from nmix_jax.output.reporting.report import report
from nmix_jax.output.storage import load, save
from nmix_jax.output.tables import fit_record, posterior_record


def add_keep_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--save", metavar="FILE", help="keep the result, for nmix show, nmix report and Python")
    group.add_argument("--report", metavar="FILE", help="write an HTML page, with checks that refit the model")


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
        report(result, arguments.report, title=Path(arguments.file).stem, seed=arguments.seed or 0)


def register(commands: Any) -> None:
    parser = commands.add_parser("show", help="print a saved result, or write tables from it")
    parser.add_argument("file", metavar="SAVED", help="a file written by --save")
    add_result_options(parser)
    add_spelling_options(parser.add_argument_group("reading --newdata and --future"))
    parser.set_defaults(run=_show)

    parser = commands.add_parser("report", help="write an HTML page about a saved result")
    parser.add_argument("file", metavar="SAVED", help="a file written by --save")
    parser.add_argument("page", metavar="OUT.html", help="the page to write")
    parser.add_argument("--title", help="the page's heading (default: the saved file's name)")
    parser.add_argument("--coordinates", type=listed, metavar="X,Y", help="two columns of the survey, for a map")
    parser.add_argument("--replicates", type=int, help="simulated surveys that test the fit (default: 99; 0: no test)")
    parser.add_argument("--seed", type=int, help="for the simulations (default: 0)")
    parser.set_defaults(run=_report)


def _show(arguments: argparse.Namespace) -> None:
    result = load(arguments.file)
    check_requests(arguments, result.model, result.survey)
    record = fit_record(result) if isinstance(result, Fit) else posterior_record(result)
    show(arguments, result, record, deliver(arguments, result))


def _report(arguments: argparse.Namespace) -> None:
    check_output(arguments, arguments.page, REPORT)
    names = "title", "coordinates", "replicates", "seed"
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    report(load(arguments.file), arguments.page, **{"title": Path(arguments.file).stem, **given})
