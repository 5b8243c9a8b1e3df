"""The part of a smooth, `s(x)`, that bends. `formula/smooths.py` makes its basis."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from nmix_jax.data.design.covariance import Independent
from nmix_jax.data.design.random_terms import DefaultPrior, Matrix, Scale
from nmix_jax.data.design.varying import VaryingTerm, each_by, encoding_of, numbers_of
from nmix_jax.data.formula.evaluate import named_arguments
from nmix_jax.data.formula.parse import Formula
from nmix_jax.data.formula.smooths import spline

# How far the curve strays from a straight line: at the start of a search, and as the scale of a half-normal prior.
_START = 0.3
_PRIOR = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(VaryingTerm):
    """`values` has each basis function's value at the `knots`. It is `saturated` if x has no more values than those."""

    population_level = True
    knots: np.ndarray
    values: np.ndarray
    cyclic: bool
    saturated: bool

    @classmethod
    def fit(cls, formula: Formula, frame: pd.DataFrame, earlier: str | None) -> list[Self]:
        terms = []
        for call in (call for call in formula.smooths if call.head == "s"):
            arguments = named_arguments(call)
            straight = encoding_of(call.label, formula, frame, earlier)
            state = straight.state.calls[call.label]
            axis = numbers_of(arguments["x"], formula, frame, earlier)
            width = state["values"].shape[1]
            for label, by in each_by("s", arguments, formula, frame, earlier):
                term = cls(
                    parameter=formula.parameter,
                    label=label,
                    terms=tuple(map(str, range(1, width + 1))),
                    covariance=Independent(width=width, n_scales=1, blocks=()),
                    encodings=(straight, axis, *(by or ())[:1]),
                    axes=(axis,),
                    by=by,
                    knots=state["knots"],
                    values=state["values"],
                    cyclic=bool(state["cyclic"]),
                    saturated=len(np.unique(axis.apply(frame)[1])) <= len(state["knots"]),
                )
                terms.append(term)
        return terms

    @property
    def straight(self) -> int:
        """The number of its fixed coefficients."""
        return 0 if self.cyclic else 1

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return spline(self.points(frame)[:, 0], self.knots, self.values, self.cyclic) * self.multiplier(frame)[:, None]

    def scales(self, fitted: Matrix) -> tuple[Scale, ...]:
        squares = np.square(fitted).sum(1)
        size = float(np.sqrt(squares.sum() / max(np.count_nonzero(squares), 1))) or 1.0
        return (Scale("sd", _START / size, DefaultPrior("HalfNormal", (_PRIOR / size,))),)

    def at_limit(self, values: np.ndarray, loose: np.ndarray, effects: np.ndarray) -> list[str]:
        shape = "flat" if self.cyclic else "a straight line"
        if np.abs(self.values @ effects).max() < 0.01:
            return [f"The smooth {self.label} of {self.parameter} is {shape}. A simpler model fits as well."]
        return super().at_limit(values, loose, effects)
