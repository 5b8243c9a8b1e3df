"""Holding a model to what the survey's file says about how the counts were made."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.protocols import of_protocol, rows_of_protocols
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import find, listed
from nmix_jax.errors import InputError
from nmix_jax.models.observations.base import ANY_RECORD, REPEATED_COUNTS, Observation

_SUITS = {
    REPEATED_COUNTS: ("counts",),
    "presence records": ("presence", "counts"),
    "removal records": ("removal",),
    "histories records": ("histories",),
    "distance records": ("distance",),
    "distance-removal records": ("distance-removal", "distance"),
    "times to detection": ("times",),
    ANY_RECORD: ("cells", "histories", "distance"),
}
"""The protocols that each kind of record can be read from. A user's own kind is taken on trust."""


def require_same_method(kind_of_record: str, observation: Observation | None, survey: Survey) -> None:
    _require_own_method(kind_of_record, observation, survey, "")
    for name, part, own in _joined(observation, survey):
        _require_own_method(part.kind_of_record if part else kind_of_record, part, own, f" for the protocol {name!r}")


def _joined(observation: Observation | None, survey: Survey) -> Iterator[tuple[str, Observation | None, Survey]]:
    """Of the surveys that were joined, each that had a method and still has counts, with its observation model."""
    for name, _ in survey.method.parts if survey.method else ():
        own = of_protocol(survey, name)
        if not np.isnan(own.counts).all():
            yield name, observation and observation.of_protocol(name), own


def _require_own_method(kind_of_record: str, observation: Observation | None, survey: Survey, scope: str) -> None:
    method = survey.method
    if method is None or not method.protocol:
        return
    if method.protocol not in _SUITS.get(kind_of_record, (method.protocol,)):
        other = "cell probabilities" if kind_of_record == ANY_RECORD else kind_of_record
    elif observation is None or not (other := observation.contradiction(survey)):
        return
    unnamed = (
        ", or if y's columns are capture histories, name them so: 001, 010, ..." if method.protocol == "cells" else "."
    )
    raise InputError(
        f"The survey holds {method}{scope}, but the model has {other}. Give the model {method.observation}"
        f"{scope}{unnamed} "
        "If the file is wrong, Survey.from_long(survey.to_frame()) forgets what it says."
    )


def method_doubts(observation: Observation | None, design: Design) -> list[str]:
    """What the file states and the model leaves out."""
    doubts = _unread_protocols(observation, design) + _own_doubts(observation, design)
    for name, part, own in _joined(observation, design.survey):
        alone = replace(design, survey=own, rows=design.rows[rows_of_protocols(design.survey, [name])[design.rows]])
        doubts += [f"In the protocol {name!r}: {doubt}" for doubt in _own_doubts(part, alone)]
    return doubts


def _own_doubts(observation: Observation | None, design: Design) -> list[str]:
    method = design.survey.method
    if method is None or not len(design.rows):
        return []
    doubts = []
    area = observation.area if observation else None
    read = any(method.size in predictor.encoding.columns for predictor in design.predictors.values())
    if method.size and not read and not (area and method.transect == "line"):
        sizes = design.survey.frame[method.size].to_numpy(float)[design.rows]
        if np.ptp(sizes) > 0:
            remedy = f"Give Distance length={method.size!r}"
            if method.transect != "line":
                remedy = f"Add offset(log({method.size})) to the formula of abundance"
            doubts.append(f"The plots differ in {method.size!r}, and the model takes them all to be alike. {remedy}.")
    by_default = observation and observation.kind_of_record != ANY_RECORD and not any(observation.arguments().values())
    if method.function and by_default:
        remedy = "For unequal passes use Removal(intervals)"
        if method.protocol == "histories":
            remedy = "For a response to capture use recapture in the detection formula"
        doubts.append(
            f"The cell probabilities came from the R function {method.function!r}, which the file does not hold, "
            f"so this model may differ. {remedy}."
        )
    return doubts


def _unread_protocols(observation: Observation | None, design: Design) -> list[str]:
    column = find("protocol", design.survey.covariates)
    if column is None or observation is None or observation.protocols:
        return []
    names = design.survey.frame[column].take(design.rows).dropna().unique()
    if len(names) < 2 or any(column in p.request.formula.columns([*p.frame]) for p in design.predictors.values()):
        return []
    return [
        f"Column {column!r} has {listed(names, 3)}, and the model takes them all for the same kind of count. Map each "
        "to its own in observation=, or put the column in the detection formula."
    ]
