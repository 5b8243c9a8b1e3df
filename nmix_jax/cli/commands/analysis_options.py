"""What the commands share that fit a model and then analyse it."""

import argparse

from nmix_jax.cli.commands.model_options import fixed_from, model_from
from nmix_jax.cli.commands.results import check_output
from nmix_jax.cli.commands.survey_options import survey_from
from nmix_jax.inference.optimise.fitting import fit
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import tail
from nmix_jax.output.kinds import OutputKind


def check_before_fitting(arguments: argparse.Namespace, written: OutputKind | None = None) -> None:
    """`written` is what the command's --write holds, if it has one."""
    tail(getattr(arguments, "level", 0.95))
    if written and arguments.write:
        check_output(arguments, arguments.write, written)
    if getattr(arguments, "checkpoint", None):
        check_output(arguments, arguments.checkpoint, None)


def fitted(arguments: argparse.Namespace, written: OutputKind | None = None) -> Fit:
    check_before_fitting(arguments, written)
    return fit(model_from(arguments), survey_from(arguments), fixed=fixed_from(arguments))
