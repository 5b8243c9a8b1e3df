"""The arguments that describe an observation model. They have the names of the constructors' own."""

import argparse
import contextlib
from typing import Any

from nmix_jax.cli.survey_options import flag, listed, numbers
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.observations import OBSERVATION_TYPES, OBSERVATIONS
from nmix_jax.models.observations.base import Observation
from nmix_jax.models.observations.distance import KEYS, METRES, SQUARE_METRES, TRANSECTS

_OPTIONS = {
    "distance": ("breaks", "transect", "key", "length", "units", "density_per"),
    "removal": ("intervals",),
}
_NAMES = tuple(dict.fromkeys([*OBSERVATIONS, *_OPTIONS]))


def add_observation_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the observation model")
    group.add_argument("--observation", help=f"{', '.join(_NAMES)} (default: binomial)")
    group.add_argument("--intervals", metavar="LENGTHS", help="removal: the length of each pass (2,3,5), or a column")
    group.add_argument("--breaks", metavar="EDGES", help="distance: the edges of the bands, such as 0,25,50")
    group.add_argument("--transect", help=f"distance: {', '.join(TRANSECTS)} (default: point)")
    group.add_argument("--key", help=f"distance: {', '.join(KEYS)} (default: halfnormal)")
    group.add_argument("--length", help="distance: the length of every line, or a column")
    group.add_argument("--units", help=f"distance: {', '.join(METRES)} (default: m)")
    group.add_argument("--density-per", metavar="AREA", help=f"distance: {', '.join(SQUARE_METRES)} (default: ha)")


def observation_from(arguments: argparse.Namespace) -> str | Observation | None:
    """What to pass as `observation=`, or None if no argument speaks of it. --breaks alone implies distance."""
    name = arguments.observation
    if name is not None and name not in _NAMES:
        raise unknown("observation", name, _NAMES)
    given: dict[str, Any] = {}
    for owner, options in _OPTIONS.items():
        for option in options:
            if (text := getattr(arguments, option)) is not None:
                name = name or owner
                if name != owner:
                    raise InputError(f"{flag(option)} belongs to --observation {owner}, not {name}.")
                given[option] = _value(option, text)
    if name == "distance" and "breaks" not in given:
        raise InputError("Distance sampling needs --breaks, the edges of the bands, such as --breaks 0,25,50.")
    return OBSERVATION_TYPES[name](**given) if given else name


def _value(option: str, text: str) -> Any:
    """`intervals` and `length` are numbers if they can be read as such, and otherwise a column's name."""
    if option == "breaks":
        return numbers("--breaks", text)
    with contextlib.suppress(ValueError):
        if option == "intervals":
            return [float(item) for item in listed(text)]
        if option == "length":
            return float(text)
    return text
