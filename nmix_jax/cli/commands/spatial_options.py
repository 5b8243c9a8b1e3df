"""The links between the sites of `Metapopulation` and `Epidemic`, from the arguments."""

import argparse
from typing import Any

from nmix_jax.data.neighbours import read_neighbours

_PLAIN = ("max_distance", "normalise", "population", "include_self")


def spatial_options_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """The constructor arguments that were given. The survey's --encoding serves for the neighbours too."""
    options = {name: getattr(arguments, name) for name in (*_PLAIN, "coordinates")}
    if arguments.neighbours is not None:
        options["neighbours"] = read_neighbours(arguments.neighbours, getattr(arguments, "encoding", None))
    return {name: value for name, value in options.items() if value is not None}
