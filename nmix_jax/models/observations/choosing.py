"""From what a user gives as `observation=` and as formulas, to an observation model; and to and from JSON."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.formula.values import level_label
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.observations import OBSERVATION_TYPES, OBSERVATIONS, plots
from nmix_jax.models.observations.base import Observation, Thinning
from nmix_jax.models.observations.joined import Joined, JoinedThinning, Part

Choice = str | Observation | Mapping[Any, str | Observation]
Formula = str | Mapping[Any, str]
"""A formula, or one for each protocol."""

_NEEDS = {
    "distance": "Distance sampling needs its bands: pass observation=Distance([0, 25, 50], ...).",
    "distance-removal": "That needs its bands and intervals: pass observation=DistanceRemoval(breaks, times).",
    "time-to-detection": "That needs its columns: pass observation=TimeToDetection(time, duration).",
}


def chosen(observation: Choice) -> Observation:
    if isinstance(observation, Mapping):
        return joined({level_label(name): chosen(part) for name, part in observation.items()})
    if isinstance(observation, Observation):
        return observation
    if isinstance(observation, str) and observation in _NEEDS:
        raise InputError(_NEEDS[observation])
    if not isinstance(observation, str) or observation not in OBSERVATIONS:
        raise unknown("observation", observation, OBSERVATIONS)
    return OBSERVATIONS[observation]


def joined(parts: Mapping[str, Observation], separate: tuple[str, ...] = ()) -> Joined:
    if not parts or any(isinstance(part, Joined) for part in parts.values()):
        raise InputError("observation must map each protocol's name to one observation model.")
    if len({getattr(part, "density_per", None) for part in parts.values()} - {None}) > 1:
        raise InputError("Give every protocol the same density_per.")
    kind = JoinedThinning if all(isinstance(part, Thinning) for part in parts.values()) else Joined
    return kind(tuple(Part(*item) for item in parts.items()), separate)


def with_formulas(
    observation: Observation, given: Mapping[str, Formula | None]
) -> tuple[Observation, dict[str, str | None]]:
    """Settle which parameters the protocols share, and name the formulas to suit. Only "detection" has to be given."""
    by_protocol = {name: own for name, own in given.items() if isinstance(own, Mapping)}
    plain = {name: text for name, text in given.items() if not isinstance(text, Mapping)}
    if not isinstance(observation, Joined):
        for name in by_protocol:
            raise InputError(f"{name} can be a mapping of formulas only if observation is a mapping of protocols.")
        return observation, plain
    meanings: dict[str, dict[str, object]] = {}
    for protocol, part in observation.parts:
        for parameter in part.parameters:
            meanings.setdefault(parameter.name, {})[protocol] = part.meaning_of(parameter)
    for name, own in by_protocol.items():
        if name not in meanings:
            raise InputError(f"{name} is no parameter of any protocol, so it takes one formula, not a mapping.")
        for protocol, text in own.items():
            if level_label(protocol) not in meanings[name]:
                raise unknown(f"protocol with a {name}", protocol, meanings[name])
            plain[f"{name}[{level_label(protocol)}]"] = text
    separate = {*observation.separate, *by_protocol, *(name.partition("[")[0] for name in plain if "[" in name)}
    for name, own_meanings in meanings.items():
        (first, one), *others = own_meanings.items()
        for other in (other for other, meaning in others if meaning != one and name not in separate):
            if plain.get(name) is not None:
                raise InputError(
                    f"{name} means different things under {first!r} and {other!r}, so they cannot share one formula. "
                    f"Give each its own: {name}={dict.fromkeys(own_meanings, '~ 1')}."
                )
            separate.add(name)
    offset = parse_formula(plain.get("abundance") or "~ 1", "abundance").offsets
    by_area = plots.plots_differ(dict(observation.parts)) and not offset
    return replace(observation, separate=tuple(name for name in meanings if name in separate), by_area=by_area), plain


def observation_record(observation: Observation) -> dict[str, Any]:
    """Its name and its constructor's arguments."""
    if isinstance(observation, Joined):
        parts = {protocol: observation_record(part) for protocol, part in observation.parts}
        return {"name": Joined.name, "arguments": {"parts": parts, "separate": list(observation.separate)}}
    if OBSERVATION_TYPES.get(observation.name) is not type(observation):
        raise unsaveable(observation)
    return {"name": observation.name, "arguments": observation.arguments()}


def observation_of(record: Mapping[str, Any]) -> Observation:
    name = record["name"]
    arguments = record["arguments"]
    if name == Joined.name:
        parts = {protocol: observation_of(part) for protocol, part in dict(arguments["parts"]).items()}
        return joined(parts, tuple(arguments["separate"]))
    if name not in OBSERVATION_TYPES:
        raise InputError(f"It uses the model {name!r}, which this release does not have. Upgrade nmix_jax.")
    return OBSERVATION_TYPES[name](**arguments)


def unsaveable(part: object) -> InputError:
    return InputError(
        f"Cannot save a result that uses {type(part).__name__}, a class of your own: a saved file holds no code. "
        "Keep its tables instead, such as summary() and latent()."
    )
