"""`nmix fit` and `nmix example`."""

import argparse
from typing import Any

from nmix_jax.cli.model_options import add_model_options, fixed_from, model_from
from nmix_jax.cli.results import add_json_option, add_result_options, check_requests, deliver, show
from nmix_jax.cli.survey_options import add_survey_options, survey_from
from nmix_jax.inference.example import DESCRIPTION, MODEL, example_survey
from nmix_jax.inference.maximum_likelihood import fit
from nmix_jax.output.tables import fit_record, write_table


def register(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit a model by maximum likelihood")
    add_survey_options(parser)
    add_model_options(parser)
    add_result_options(parser)
    parser.set_defaults(run=_fit)

    parser = commands.add_parser("example", help="fit the simulated example survey")
    parser.add_argument("--write", metavar="FILE", help="also write the survey, to see the layout or to practise on")
    add_json_option(parser)
    parser.set_defaults(run=_example)


def _fit(arguments: argparse.Namespace) -> None:
    model = model_from(arguments)
    check_requests(arguments, model)
    result = fit(model, survey_from(arguments), fixed=fixed_from(arguments))
    show(arguments, result, fit_record(result), deliver(arguments, result))


def _example(arguments: argparse.Namespace) -> None:
    survey = example_survey()
    if arguments.write:
        write_table(survey.to_frame(), arguments.write)
    result = fit(MODEL, survey)
    record = {"data": DESCRIPTION, **fit_record(result)}
    show(arguments, f"{DESCRIPTION}\n\n{result}", record, {"total": result.total()})
