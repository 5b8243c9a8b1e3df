"""The states of `Multistate` and the stages of `StageStructured`, from the arguments."""

import argparse
from typing import Any

from nmix_jax.cli.arguments.shared import listed
from nmix_jax.errors import InputError


def multistate_options_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """The constructor arguments that were given."""
    options: dict[str, Any] = {}
    if arguments.states is not None:
        options["states"] = listed(arguments.states)
        if not all(options["states"]):
            raise InputError(f"--states takes names between commas, as in healthy,infected, not {arguments.states!r}.")
    if arguments.stages is not None:
        pairs = [[word.strip() for word in stage.split("=")] for stage in arguments.stages.split(",")]
        options["stages"] = {pair[0]: pair[-1] for pair in pairs}
        if len(options["stages"]) < len(pairs) or not all(len(pair) <= 2 and all(pair) for pair in pairs):
            raise InputError(
                "--stages takes each stage once, as in first_year=juvenile,second_year=juvenile,adult, "
                f"not {arguments.stages!r}."
            )
    return options
