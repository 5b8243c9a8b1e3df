"""The model that the arguments describe."""

import argparse

from nmix_jax.cli.arguments.model import CHOSEN_BY_NAME, FORMULAS
from nmix_jax.cli.commands.multistate_options import multistate_options_from
from nmix_jax.cli.commands.observation_options import observation_options_from
from nmix_jax.cli.commands.spatial_options import spatial_options_from
from nmix_jax.cli.commands.survey_options import by_parameter, number, values_of
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.model import Model
from nmix_jax.models.registry import MODELS

_IMPLIED = {
    "states": "multistate",
    "stages": "stage-structured",
    **dict.fromkeys(["prevalence", "transmission", "population"], "epidemic"),
    **dict.fromkeys(["emigration", "dispersal"], "metapopulation"),
    "dynamics": "open",
    "survival": "open",
    "recruitment": "open",
    "availability": "temporary-emigration",
    "mean": "glmm",
}


def model_class(arguments: argparse.Namespace) -> type[Model]:
    """The model that is named, or else the one that the other flags imply."""
    implied = (model for option, model in _IMPLIED.items() if getattr(arguments, option) is not None)
    name = arguments.model or next(implied, "closed")
    if arguments.neighbours and not arguments.model and name not in ("metapopulation", "epidemic"):
        raise InputError("--neighbours needs --model metapopulation or --model epidemic.")
    for known, kind in MODELS.items():
        if name.lower() in (known, kind.__name__.lower()):
            return kind
    raise unknown("model", name, MODELS)


def model_from(arguments: argparse.Namespace) -> Model:
    kind = model_class(arguments)
    options = values_of(arguments, (*FORMULAS, *CHOSEN_BY_NAME, "max_abundance"))
    options |= observation_options_from(arguments)
    options |= multistate_options_from(arguments) | spatial_options_from(arguments)
    return kind(**{name: value for name, value in options.items() if value is not None})


def fixed_from(arguments: argparse.Namespace) -> dict[str, float]:
    return {name: number(f"--fixed {name}", text) for name, text in by_parameter("--fixed", arguments.fixed).items()}
