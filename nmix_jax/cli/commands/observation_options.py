"""The observation model that the arguments describe."""

import argparse
import contextlib
from typing import Any

from nmix_jax.cli.arguments.shared import flag, listed
from nmix_jax.cli.commands.survey_options import numbers
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.observations import OBSERVATION_TYPES, OBSERVATIONS
from nmix_jax.models.observations.base import Observation

_OPTIONS = {
    "distance": ("breaks", "transect", "key", "length", "units", "density_per"),
    "removal": ("intervals",),
}
_NAMES = tuple(dict.fromkeys([*OBSERVATIONS, *_OPTIONS]))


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
