"""`nmix fit` and `nmix example`."""

import argparse

from nmix_jax.analysis.compare.closure import closure_test
from nmix_jax.cli.commands.keep import check_keep, keep
from nmix_jax.cli.commands.model_options import fixed_from, model_from
from nmix_jax.cli.commands.results import check_requests, deliver, show
from nmix_jax.cli.commands.survey_options import survey_from
from nmix_jax.inference.example import DESCRIPTION, MODEL, example_survey
from nmix_jax.inference.optimise.fitting import fit
from nmix_jax.output.kinds import check_replaceable, copy_of
from nmix_jax.output.tables import fit_record, write_survey


def run_fit(arguments: argparse.Namespace) -> None:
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


def run_example(arguments: argparse.Namespace) -> None:
    survey = example_survey()
    if arguments.write:
        check_replaceable(arguments.write, copy_of(survey, "the example survey"))
        write_survey(survey, arguments.write)
    result = fit(MODEL, survey)
    record = {"data": DESCRIPTION, **fit_record(result)}
    show(arguments, f"{DESCRIPTION}\n\n{result}", record, {"total": result.total()})
