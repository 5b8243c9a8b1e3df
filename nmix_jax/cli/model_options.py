"""The arguments that describe a model. They have the names of the constructors' own."""

import argparse
from typing import Any

from nmix_jax.cli.multistate_options import add_multistate_options, multistate_options_from
from nmix_jax.cli.observation_options import add_observation_options, observation_from
from nmix_jax.cli.spatial_options import add_spatial_options, spatial_options_from
from nmix_jax.cli.survey_options import by_parameter, flag, number, values_of
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.glmm import FAMILIES
from nmix_jax.models.mixtures import MIXTURES
from nmix_jax.models.model import Model
from nmix_jax.models.open.dynamics import DYNAMICS
from nmix_jax.models.open.model import LIKELIHOODS
from nmix_jax.models.registry import MODELS

_FORMULAS = {
    "abundance": "log of the mean abundance",
    "detection": "logit of the detection probability; for distance, log of its scale",
    "dispersion": "log of the negative binomial's size",
    "zero_inflation": "logit of the share of empty sites",
    "precision": "log of the beta-binomial's precision",
    "shape": "log of the hazard-rate key's shape",
    "availability": "logit of the chance of being present in a season",
    "recruitment": "log of the mean gains, in all or per head",
    "survival": "logit of the chance of staying until the next season",
    "growth": "log of the growth rate",
    "capacity": "log of the carrying capacity",
    "immigration": "log of the mean number of immigrants; off unless given",
    "recruitment_density": "slope of log recruitment on N; off unless given",
    "survival_density": "slope of logit survival on N; off unless given",
    "transition": "logit of the chance that a survivor leaves its state",
    "destination": "log odds of each move between three or more states",
    "misclassification": "logit of the chance of recording the wrong state; off unless given",
    "emigration": "logit of the chance of leaving a patch",
    "dispersal": "log of the distance over which dispersal decays",
    "prevalence": "log of the first season's cases per head",
    "transmission": "log of the new cases per case nearby",
    "mean": "log of the mean count, in a GLMM",
}
_CHOICES: dict[str, Any] = {"mixture": MIXTURES, "dynamics": DYNAMICS, "likelihood": LIKELIHOODS, "family": FAMILIES}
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


def add_model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument("--model", help=f"{', '.join(MODELS)} (default: closed, or the one that other flags imply)")
    for name, choices in _CHOICES.items():
        group.add_argument(flag(name), help=", ".join(choices))
    group.add_argument("--max-abundance", type=float, metavar="K", help="sum over N = 0..K only (default: no bound)")
    group.add_argument(
        "--fixed", action="append", metavar="NAME=VALUE", help="hold a parameter, on its natural scale; repeatable"
    )
    group = parser.add_argument_group("formulas, such as '~ elev + I(elev^2)'")
    for name, meaning in _FORMULAS.items():
        group.add_argument(flag(name), metavar="FORMULA", help=meaning)
    for add in (add_observation_options, add_multistate_options, add_spatial_options):
        add(parser)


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
    options = values_of(arguments, (*_FORMULAS, *_CHOICES, "max_abundance"))
    options |= {"observation": observation_from(arguments)}
    options |= multistate_options_from(arguments) | spatial_options_from(arguments)
    return kind(**{name: value for name, value in options.items() if value is not None})


def fixed_from(arguments: argparse.Namespace) -> dict[str, float]:
    return {name: number(f"--fixed {name}", text) for name, text in by_parameter("--fixed", arguments.fixed).items()}
