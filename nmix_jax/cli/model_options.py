"""The arguments that describe a model. They have the names of the constructors' own."""

import argparse

from nmix_jax.cli.survey_options import assignments, number
from nmix_jax.models.mixtures import MIXTURES
from nmix_jax.models.model import Model, choose
from nmix_jax.models.observations import OBSERVATIONS
from nmix_jax.models.registry import MODELS

_FORMULAS = {
    "abundance": "log of the mean abundance",
    "detection": "logit of the detection probability",
    "dispersion": "log of the negative binomial's size",
    "zero_inflation": "logit of the share of empty sites",
    "precision": "log of the beta-binomial's precision",
}
_CHOICES = {"mixture": MIXTURES, "observation": OBSERVATIONS}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument("--model", help=f"{', '.join(MODELS)} (default: closed)")
    for name, choices in _CHOICES.items():
        group.add_argument(flag(name), help=f"{', '.join(choices)} (default: {next(iter(choices))})")
    group.add_argument("--max-abundance", type=float, metavar="K", help="sum over N = 0..K only (default: no bound)")
    group.add_argument(
        "--fixed", action="append", metavar="NAME=VALUE", help="hold a parameter, on its natural scale; repeatable"
    )
    group = parser.add_argument_group("formulas, such as '~ elev + I(elev^2)'")
    for name, meaning in _FORMULAS.items():
        group.add_argument(flag(name), metavar="FORMULA", help=meaning)


def model_from(arguments: argparse.Namespace) -> Model:
    names = (*_FORMULAS, *_CHOICES, "max_abundance")
    given = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    return choose("model", (arguments.model or "closed").lower(), MODELS)(**given)


def fixed_from(arguments: argparse.Namespace) -> dict[str, float]:
    given = assignments("--fixed", arguments.fixed)
    return {name.replace("-", "_"): number(f"--fixed {name}", text) for name, text in given.items()}
