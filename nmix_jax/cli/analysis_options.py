"""What the commands share that fit a model and then analyse it."""

import argparse
from typing import Any

from nmix_jax.cli.model_options import add_model_options, fixed_from, model_from
from nmix_jax.cli.results import add_json_option, check_output
from nmix_jax.cli.survey_options import add_survey_options, survey_from
from nmix_jax.inference.optimise.fitting import fit
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import tail
from nmix_jax.output.kinds import OutputKind


def add_command(commands: Any, name: str, summary: str, run: Any, level: bool = True) -> argparse.ArgumentParser:
    """A command that reads a survey and a model."""
    parser = commands.add_parser(name, help=summary)
    add_survey_options(parser)
    add_model_options(parser)
    add_json_option(parser)
    if level:
        parser.add_argument("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    parser.set_defaults(run=run)
    return parser


def add_replicate_options(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument("--replicates", type=int, default=default, help=f"how many (default: {default})")
    parser.add_argument("--seed", type=int, help="makes the result repeatable")
    parser.add_argument("--checkpoint", metavar="FILE", help="save progress here; the same command resumes")


def add_write_option(parser: argparse.ArgumentParser, kind: OutputKind, summary: str) -> None:
    parser.add_argument("--write", metavar="FILE", help=summary)
    parser.set_defaults(written_kind=kind)


def check_before_fitting(arguments: argparse.Namespace) -> None:
    tail(getattr(arguments, "level", 0.95))
    if getattr(arguments, "write", None):
        check_output(arguments, arguments.write, arguments.written_kind)
    if getattr(arguments, "checkpoint", None):
        check_output(arguments, arguments.checkpoint, None)


def fitted(arguments: argparse.Namespace) -> Fit:
    check_before_fitting(arguments)
    return fit(model_from(arguments), survey_from(arguments), fixed=fixed_from(arguments))
