"""A model in a saved file: a registered name and its constructor's arguments."""

from collections.abc import Mapping
from typing import TypeVar

from nmix_jax.errors import InputError
from nmix_jax.models.model import Model
from nmix_jax.models.observations.base import Observation
from nmix_jax.models.observations.choosing import observation_of, observation_record, unsaveable
from nmix_jax.models.registry import MODELS
from nmix_jax.output.saved.archive import Fields

Kind = TypeVar("Kind")


def model_record(model: Model) -> dict[str, object]:
    name = _name_of(model, MODELS)
    options = model.options()
    if isinstance(seen := options.get("observation"), Observation):
        options["observation"] = observation_record(seen)
    return {"name": name, "formulas": model.formulas, "options": options}


def _name_of(part: object, registered: Mapping[str, type]) -> str:
    for name, kind in registered.items():
        if type(part) is kind:
            return name
    raise unsaveable(part)


def read_model(record: Fields) -> Model:
    options = dict(record.get("options", dict))
    formulas = record.part("formulas")
    if isinstance(options.get("observation"), dict):
        seen = record.part("options").part("observation")
        options["observation"] = observation_of(
            {"name": seen.get("name", str), "arguments": seen.get("arguments", dict)}
        )
    options |= {name: formulas.get(name, str) for name in formulas.values}
    return _class_of(record, MODELS)(**options)


def _class_of(record: Fields, registered: Mapping[str, type[Kind]]) -> type[Kind]:
    if (name := record.get("name", str)) not in registered:
        raise InputError(f"It uses the model {name!r}, which this release does not have. Upgrade nmix_jax.")
    return registered[name]
