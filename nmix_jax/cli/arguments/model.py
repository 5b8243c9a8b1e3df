"""The flags that describe a model. They have the names of the constructors' own arguments."""

import argparse

from nmix_jax.cli.arguments.choices import CHOICES
from nmix_jax.cli.arguments.shared import flag, listed

FORMULAS = {
    "abundance": "log of the mean abundance",
    "detection": "logit of the detection probability; for distance, log of its scale",
    "dispersion": "log of the negative binomial's size",
    "zero_inflation": "logit of the share of empty sites",
    "precision": "log of the beta-binomial's precision",
    "shape": "log of the shape of the hazard-rate key, or of Weibull times",
    "removal": "logit of the chance of being available within one unit of --times",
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
CHOSEN_BY_NAME = ("mixture", "dynamics", "likelihood", "family")


def add_model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument("--model", help=f"{CHOICES['model']} (default: closed, or the one that other flags imply)")
    for name in CHOSEN_BY_NAME:
        group.add_argument(flag(name), help=CHOICES[name])
    group.add_argument("--max-abundance", type=float, metavar="K", help="sum over N = 0..K only (default: no bound)")
    group.add_argument(
        "--fixed", action="append", metavar="NAME=VALUE", help="hold a parameter, on its natural scale; repeatable"
    )
    group = parser.add_argument_group("formulas, such as '~ elev + I(elev^2)'")
    for name, meaning in FORMULAS.items():
        group.add_argument(flag(name), metavar="FORMULA", help=meaning)
    for add in (add_observation_options, add_multistate_options, add_spatial_options):
        add(parser)
    parser.add_argument_group("several protocols").add_argument(
        "--protocol",
        action="append",
        metavar="NAME=FLAGS",
        help="a value of the protocol column, with its observation model and any formulas of its own, as in "
        "\"far=--breaks 0,50,100 --detection '~ wind'\" or recorder=presence; repeatable",
    )


def add_observation_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the observation model")
    group.add_argument("--observation", help=f"{CHOICES['observation']} (default: binomial)")
    group.add_argument("--intervals", metavar="LENGTHS", help="removal: the length of each pass (2,3,5), or a column")
    group.add_argument("--breaks", metavar="EDGES", help="distance: the edges of the bands, such as 0,25,50")
    group.add_argument("--transect", help=f"distance: {CHOICES['transect']} (default: point)")
    group.add_argument("--key", help=f"distance: {CHOICES['key']} (default: halfnormal)")
    group.add_argument("--length", help="distance: the length of every line, or a column")
    group.add_argument("--fraction", help="distance: the share of the circle or strip searched, or a column")
    group.add_argument("--times", metavar="LENGTHS", help="distance-removal: each interval's length, or a column")
    group.add_argument("--time", metavar="COLUMN", help="time-to-detection: the times (default: time)")
    group.add_argument("--duration", help="time-to-detection: a visit's length, or a column (default: duration)")
    group.add_argument("--distribution", help=f"time-to-detection: {CHOICES['distribution']} (default: exponential)")
    group.add_argument("--units", help=f"distance: {CHOICES['units']} (default: m)")
    group.add_argument("--density-per", metavar="AREA", help=f"distance: {CHOICES['density_per']} (default: ha)")


def add_multistate_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("states and stages")
    group.add_argument("--states", metavar="A,B", help="the states, in the order of the coefficients")
    group.add_argument(
        "--stages", metavar="STAGE=CATEGORY,...", help="the stages, youngest first; =CATEGORY if counted as another"
    )


def add_spatial_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("linked sites")
    group.add_argument(
        "--neighbours", "--neighbors", metavar="FILE", help="a table of site,neighbour pairs, or a labelled matrix"
    )
    group.add_argument("--coordinates", type=listed, metavar="X,Y", help="the columns that place each patch")
    group.add_argument("--max-distance", type=float, metavar="D", help="link no patches farther apart than this")
    group.add_argument("--normalise", help=f"the weights of patches: {CHOICES['normalise']} (default: source)")
    group.add_argument("--population", metavar="COLUMN", help="the people at risk (default: population)")
    group.add_argument(
        "--include-self",
        action=argparse.BooleanOptionalAction,
        help="whether a region is in its own neighbourhood (default: yes)",
    )
