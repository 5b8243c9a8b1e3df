"""What smooths and fields share: reading their arguments from a table, and a separate term for each level of `by`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmix_jax.data.design.random_terms import RandomTerm
from nmix_jax.data.design.unfitted import apply_where_possible
from nmix_jax.data.formula.encoding import Encoding, encode
from nmix_jax.data.formula.parse import Formula, parse_formula
from nmix_jax.data.formula.syntax import Node


def encoding_of(text: str, formula: Formula, frame: pd.DataFrame, earlier: str | None) -> Encoding:
    return encode(parse_formula(f"~ 0 + {text}", formula.parameter), frame, earlier)[0]


def numbers_of(node: Node, formula: Formula, frame: pd.DataFrame, earlier: str | None) -> Encoding:
    """The encoding whose offset is an expression's value."""
    if node.kind == "name" and node.head in frame and frame[node.head].dtype.kind not in "biuf":
        raise formula.error(f"{node.label} must be a column of numbers.")
    return encoding_of(f"offset({node.label})", formula, frame, earlier)


@dataclass(frozen=True, eq=False, kw_only=True)
class VaryingTerm(RandomTerm):
    """A function of some coordinates, perhaps times a covariate or the indicator of a level.

    Attributes:
        axes: The encodings whose offsets are the coordinates.
        by: The encoding of the multiplier, and which of its columns that is.
    """

    axes: tuple[Encoding, ...]
    by: tuple[Encoding, int] | None

    def points(self, frame: pd.DataFrame) -> np.ndarray:
        """Shaped (rows, axes)."""
        return np.column_stack([apply_where_possible(axis, frame)[1] for axis in self.axes])

    def multiplier(self, frame: pd.DataFrame) -> np.ndarray:
        return np.ones(len(frame)) if self.by is None else apply_where_possible(self.by[0], frame)[0][:, self.by[1]]


def each_by(
    head: str, arguments: Mapping[str, Node], formula: Formula, frame: pd.DataFrame, earlier: str | None
) -> Iterator[tuple[str, tuple[Encoding, int] | None]]:
    """The label and the `by` of each term that a call stands for, as mgcv names them: s(day):habitatwet."""
    label = f"{head}({', '.join(arguments[axis].label for axis in 'xy' if axis in arguments)})"
    if "by" not in arguments:
        yield label, None
        return
    encoding = encoding_of(arguments["by"].label, formula, frame, earlier)
    for column, name in enumerate(encoding.terms):
        yield f"{label}:{name}", (encoding, column)
