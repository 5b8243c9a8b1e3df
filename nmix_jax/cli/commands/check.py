"""`nmix check`."""

import argparse
import inspect
from typing import Any

from nmix_jax.analysis.goodness_of_fit.assess import GoodnessOfFit, goodness_of_fit
from nmix_jax.analysis.goodness_of_fit.residuals import KINDS, why_no_observation_residuals
from nmix_jax.cli.commands.model_options import fixed_from, model_class, model_from
from nmix_jax.cli.commands.results import check_output, show
from nmix_jax.cli.commands.survey_options import by_parameter, survey_from
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.optimise.fitting import fit
from nmix_jax.output.kinds import RESIDUALS
from nmix_jax.output.tables import fit_record, write_table


def check_record(check: GoodnessOfFit) -> dict[str, Any]:
    names = "verdict", "p_value", "c_hat", "replicates", "tests", "frequencies"
    parts = [name for name in ("species", "protocols") if getattr(check, name) is not None]
    return {name: getattr(check, name) for name in (*names, *parts)}


def run_check(arguments: argparse.Namespace) -> None:
    placed = "coordinates" in inspect.signature(model_class(arguments).__init__).parameters
    model = model_from(arguments if placed else argparse.Namespace(**{**vars(arguments), "coordinates": None}))
    files = by_parameter("--residuals", arguments.residuals)
    for kind, path in files.items():
        if kind not in KINDS:
            raise unknown("kind of residual", kind, KINDS)
        check_output(arguments, path, RESIDUALS)
    result = fit(model, survey_from(arguments), fixed=fixed_from(arguments))
    if "observation" in files and (reason := why_no_observation_residuals(result)):
        raise InputError(f"There are no observation residuals to write, because {reason}.")
    check = goodness_of_fit(
        result, replicates=arguments.replicates, coordinates=arguments.coordinates, seed=arguments.seed
    )
    for kind, path in files.items():
        write_table(check.residuals[kind].to_frame("residual"), path)
    show(arguments, f"{model!r}\n\n{check}", {**check_record(check), "fit": fit_record(result)}, {})
