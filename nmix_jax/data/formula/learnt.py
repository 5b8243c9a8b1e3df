"""What a formula learns from the table that it is fitted to, in a form that can be carried to another table."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from nmix_jax.data.formula.values import CallState, Kind

Encodings: TypeAlias = Mapping[str, str]
"""For each parameter, what its formula learnt, as JSON. Text survives whatever pandas does with `attrs`."""


@dataclass
class Learnt:
    """All that gives a formula's coefficients their meaning.

    Attributes:
        kinds: What each column held, by its name.
        calls: The centres, scales and knots of each call, by its label.
        levels: The levels of each factor, the reference first, by its label.
        aliased: The columns of interactions that were dropped, as `aliased.Aliases`.
    """

    kinds: dict[str, Kind] = field(default_factory=dict)
    calls: dict[str, CallState] = field(default_factory=dict)
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    aliased: dict[str, dict[str, float]] = field(default_factory=dict)

    @classmethod
    def merged(cls, parts: Iterable["Learnt"]) -> "Learnt":
        """What several formulas learnt from one table."""
        merged = cls()
        for part in parts:
            merged.kinds |= part.kinds
            merged.calls |= part.calls
            merged.levels |= part.levels
            merged.aliased |= part.aliased
        return merged

    def to_json(self) -> str:
        return json.dumps(vars(self), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "Learnt":
        record = json.loads(text)
        calls = {
            label: {name: _restored(value) for name, value in state.items()} for label, state in record["calls"].items()
        }
        levels = {label: tuple(levels) for label, levels in record["levels"].items()}
        return cls(record["kinds"], calls, levels, record.get("aliased", {}))


def same_transforms(one: str, other: str) -> bool:
    """Whether two of a parameter's encodings agree on every call that both have."""
    ours, theirs = (json.loads(text)["calls"] for text in (one, other))
    return all(ours[label] == theirs[label] for label in ours.keys() & theirs.keys())


def _restored(value: float | list[object]) -> tuple[str, ...] | np.ndarray:
    """A call keeps its levels as a tuple, and its numbers as arrays."""
    array = np.asarray(value)
    return tuple(array.tolist()) if array.dtype.kind == "U" else array
