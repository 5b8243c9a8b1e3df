"""A model in a saved file: a registered name and its constructor's arguments, and checks on its design."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.models.model import Model
from nmix_jax.models.observations import OBSERVATION_TYPES
from nmix_jax.models.observations.base import Observation
from nmix_jax.models.registry import MODELS
from nmix_jax.output.saved.archive import Fields
from nmix_jax.output.saved.columns import column_record, read_column

_TOLERANCE = 1e-7

Kind = TypeVar("Kind")


def model_record(model: Model) -> dict[str, Any]:
    name, options = _name_of(model, MODELS), model.options()
    if isinstance(seen := options.get("observation"), Observation):
        options["observation"] = {"name": _name_of(seen, OBSERVATION_TYPES), "arguments": seen.arguments()}
    return {"name": name, "formulas": model.formulas, "options": options}


def _name_of(part: object, registered: Mapping[str, type]) -> str:
    for name, kind in registered.items():
        if type(part) is kind:
            return name
    raise InputError(
        f"Cannot save a result that uses {type(part).__name__}, a class of your own: a saved file holds no code. "
        "Keep its tables instead, such as summary() and latent()."
    )


def read_model(record: Fields) -> Model:
    options, formulas = dict(record.get("options", dict)), record.part("formulas")
    if isinstance(options.get("observation"), dict):
        seen = record.part("options").part("observation")
        options["observation"] = _class_of(seen, OBSERVATION_TYPES)(**seen.get("arguments", dict))
    options |= {name: formulas.get(name, str) for name in formulas.values}
    return _class_of(record, MODELS)(**options)


def _class_of(record: Fields, registered: Mapping[str, type[Kind]]) -> type[Kind]:
    if (name := record.get("name", str)) not in registered:
        raise InputError(f"It uses the model {name!r}, which this release does not have. Upgrade nmix_jax.")
    return registered[name]


def design_record(design: Design) -> dict[str, Any]:
    """What the coefficients and effects multiply, in enough detail to notice a change."""
    parameters = [
        {
            "name": name,
            "terms": predictor.terms,
            "checks": _checks(predictor)[0],
            "groupings": [
                {
                    "terms": term.grouping.terms,
                    "levels": [
                        {"name": column, **column_record(term.grouping.levels.get_level_values(at))}
                        for at, column in enumerate(term.grouping.columns)
                    ],
                }
                for term in predictor.effects
            ],
        }
        for name, predictor in design.predictors.items()
    ]
    return {"counts_used": len(design.rows), "parameters": parameters}


def _checks(predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sum of each column of the design, with weights that tell the rows apart, and each sum's scale."""
    columns = [*predictor.fitted(), *(term.matrix[predictor.used] for term in predictor.effects)]
    weights = 2 + np.sin(np.arange(len(predictor.used)))
    return np.hstack([weights @ part for part in columns]), np.hstack([weights @ np.abs(part) for part in columns])


def read_design(record: Fields, model: Model, survey: Survey) -> Design:
    """Encode the survey again, and refuse it if the saved estimates would not mean what they did."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        design = model.design(survey)
    saved = {part.get("name", str): part for part in record.parts("parameters")}
    if list(saved) != list(design.predictors) or record.get("counts_used", int) != len(design.rows):
        raise _mismatch("parameters, or the counts that it uses,")
    for name, predictor in design.predictors.items():
        if not _matches(saved[name], predictor):
            raise _mismatch(f"terms for {name}")
    return design


def _matches(saved: Fields, predictor: Predictor) -> bool:
    groupings = [
        (part.texts("terms"), list(zip(*map(read_column, part.parts("levels")), strict=True)))
        for part in saved.parts("groupings")
    ]
    checks, (sums, scales) = saved.array("checks", None), _checks(predictor)
    return (
        saved.texts("terms") == list(predictor.terms)
        and groupings == [(list(term.grouping.terms), list(term.grouping.levels)) for term in predictor.effects]
        and checks.shape == sums.shape
        and bool((np.abs(checks - sums) <= _TOLERANCE * scales).all())
    )


def _mismatch(what: str) -> InputError:
    return InputError(
        f"The model's {what} no longer match those that were fitted, so the estimates would be misread. If the file "
        "was not edited, load it with the release of nmix_jax that saved it, and report this as a bug."
    )
