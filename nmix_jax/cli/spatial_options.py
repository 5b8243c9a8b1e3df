"""The arguments that link the sites of `Metapopulation` and `Epidemic`."""

import argparse
from typing import Any

from nmix_jax.cli.survey_options import listed
from nmix_jax.data.neighbours import read_neighbours
from nmix_jax.models.spatial.landscape import NORMALISATIONS

_PLAIN = ("max_distance", "normalise", "population", "include_self")


def add_spatial_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("linked sites")
    group.add_argument(
        "--neighbours", "--neighbors", metavar="FILE", help="a table of site,neighbour pairs, or a labelled matrix"
    )
    group.add_argument("--coordinates", type=listed, metavar="X,Y", help="the columns that place each patch")
    group.add_argument("--max-distance", type=float, metavar="D", help="link no patches farther apart than this")
    group.add_argument("--normalise", help=f"the weights of patches: {', '.join(NORMALISATIONS)} (default: source)")
    group.add_argument("--population", metavar="COLUMN", help="the people at risk (default: population)")
    group.add_argument(
        "--include-self",
        action=argparse.BooleanOptionalAction,
        help="whether a region is in its own neighbourhood (default: yes)",
    )


def spatial_options_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """The constructor arguments that were given. The survey's --encoding serves for the neighbours too."""
    options = {name: getattr(arguments, name) for name in (*_PLAIN, "coordinates")}
    if arguments.neighbours is not None:
        options["neighbours"] = read_neighbours(arguments.neighbours, getattr(arguments, "encoding", None))
    return {name: value for name, value in options.items() if value is not None}
