"""The observation model that the arguments describe."""

import argparse
import contextlib
import shlex
from typing import Any, NoReturn

from nmix_jax.cli.arguments.model import add_observation_options
from nmix_jax.cli.arguments.shared import flag, listed
from nmix_jax.cli.commands.survey_options import assignments, numbers
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.observations import OBSERVATION_TYPES, OBSERVATIONS
from nmix_jax.models.observations.base import Observation

_DISTANCE = ("breaks", "transect", "key", "length", "fraction", "units", "density_per")
_OPTIONS = {
    "distance": _DISTANCE,
    "removal": ("intervals",),
    "distance-removal": (*_DISTANCE, "times"),
    "time-to-detection": ("time", "duration", "distribution"),
}
_EVERY_OPTION = tuple(dict.fromkeys(option for options in _OPTIONS.values() for option in options))
_NAMES = tuple(dict.fromkeys([*OBSERVATIONS, *_OPTIONS]))
_FORMULAS = ("detection", "precision", "shape", "removal")


class _Flags(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"In --protocol: {message}.")


def observation_options_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """`observation=`, and with several protocols the formulas that they have to themselves."""
    if not arguments.protocol:
        return {"observation": observation_from(arguments)}
    for option in (name for name in ("observation", *_EVERY_OPTION) if getattr(arguments, name, None) is not None):
        raise InputError(f"With --protocol, {flag(option)} goes among the flags of its own protocol.")
    parser = _Flags(add_help=False, allow_abbrev=False)
    add_observation_options(parser)
    for name in _FORMULAS:
        parser.add_argument(flag(name))
    options: dict[str, Any] = {"observation": {}}
    for protocol, text in assignments("--protocol", arguments.protocol).items():
        try:
            own = parser.parse_args(shlex.split(text if text.startswith("-") else f"--observation {text}"))
        except ValueError as problem:
            raise InputError(f"Cannot read --protocol {protocol}. {problem}") from None
        options["observation"][protocol] = observation_from(own) or "binomial"
        for name in (name for name in _FORMULAS if getattr(own, name) is not None):
            if getattr(arguments, name) is not None:
                raise InputError(f"Give {flag(name)} for all the protocols or for each, and not both.")
            options.setdefault(name, {})[protocol] = getattr(own, name)
    return options


def observation_from(arguments: argparse.Namespace) -> str | Observation | None:
    """What to pass as `observation=`, or None if no argument speaks of it. --breaks alone implies distance."""
    name = arguments.observation
    if name is not None and name not in _NAMES:
        raise unknown("observation", name, _NAMES)
    given = {
        option: _value(option, text) for option in _EVERY_OPTION if (text := getattr(arguments, option)) is not None
    }
    owners = {option: next(owner for owner, own in _OPTIONS.items() if option in own) for option in given}
    name = name or owners.get("times") or next(iter(owners.values()), None)
    if name is None:
        return None
    for option in (option for option in given if option not in _OPTIONS.get(name, ())):
        raise InputError(f"{flag(option)} belongs to --observation {owners[option]}, not {name}.")
    if "breaks" in _OPTIONS.get(name, ()) and "breaks" not in given:
        raise InputError("Distance sampling needs --breaks, the edges of the bands, such as --breaks 0,25,50.")
    if name == "distance-removal" and "times" not in given:
        raise InputError("distance-removal needs --times, the length of each interval, such as --times 3,2,5.")
    return OBSERVATION_TYPES[name](**given) if given or name == "time-to-detection" else name


def _value(option: str, text: str) -> Any:
    """Lengths and shares are numbers if they can be read as such, and otherwise a column's name."""
    if option == "breaks":
        return numbers("--breaks", text)
    with contextlib.suppress(ValueError):
        if option in ("intervals", "times"):
            return [float(item) for item in listed(text)]
        if option in ("length", "fraction", "duration"):
            return float(text)
    return text
