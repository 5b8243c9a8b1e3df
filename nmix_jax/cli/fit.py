"""`nmix fit` and `nmix example`."""

import argparse
from typing import Any

from nmix_jax.analysis.compare.closure import closure_test
from nmix_jax.cli.keep import add_keep_options, check_keep, keep
from nmix_jax.cli.model_options import add_model_options, fixed_from, model_from
from nmix_jax.cli.results import add_json_option, add_result_options, check_requests, deliver, show
from nmix_jax.cli.survey_options import add_survey_options, survey_from
from nmix_jax.inference.example import DESCRIPTION, MODEL, example_survey
from nmix_jax.inference.optimise.fitting import fit
from nmix_jax.output.kinds import check_replaceable, copy_of
from nmix_jax.output.tables import fit_record, write_survey


def register(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit a model by maximum likelihood")
    add_survey_options(parser)
    add_model_options(parser)
    parser.add_argument(
        "--quadrature", type=int, metavar="POINTS", help="for random effects; 1 is plain Laplace (default: as needed)"
    )
    group = add_result_options(parser)
    group.add_argument("--closure-test", action="store_true", help="also test an open model against the closed one")
    add_keep_options(group)
    parser.set_defaults(run=_fit)

    parser = commands.add_parser("example", help="fit the simulated example survey")
    parser.add_argument("--write", metavar="FILE", help="also write the survey, to see the layout or to practise on")
    add_json_option(parser)
    parser.set_defaults(run=_example)


def _fit(arguments: argparse.Namespace) -> None:
    model = model_from(arguments)
    check_keep(arguments)
    survey = survey_from(arguments)
    check_requests(arguments, model, survey)
    result = fit(model, survey, fixed=fixed_from(arguments), quadrature=arguments.quadrature)
    keep(arguments, result)
    extras = deliver(arguments, result)
    if arguments.closure_test:
        test = closure_test(result)
        figures = {name: getattr(test, name) for name in ("statistic", "p_value", "weights")}
        extras["closure_test"] = figures if arguments.json else test
    show(arguments, result, fit_record(result), extras)


def _example(arguments: argparse.Namespace) -> None:
    survey = example_survey()
    if arguments.write:
        check_replaceable(arguments.write, copy_of(survey, "the example survey"))
        write_survey(survey, arguments.write)
    result = fit(MODEL, survey)
    record = {"data": DESCRIPTION, **fit_record(result)}
    show(arguments, f"{DESCRIPTION}\n\n{result}", record, {"total": result.total()})
