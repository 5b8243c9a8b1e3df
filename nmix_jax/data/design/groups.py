"""Effects that vary between groups, as in `(1 + x | site)`."""

from typing import Self

import numpy as np
import pandas as pd

from nmix_jax.data.design.covariance import Unstructured
from nmix_jax.data.design.random_terms import DefaultPrior, RandomTerm, Scale, levels_in
from nmix_jax.data.design.unfitted import apply_where_possible
from nmix_jax.data.formula.encoding import encode
from nmix_jax.data.formula.parse import Formula

# How far each effect moves its linear predictor: at the start of a search, and as the scale of a half-normal prior.
_START = 0.5
_PRIOR = 1.5


class Grouping(RandomTerm):
    """All of a formula's bars with the same groups. Effects are correlated within a bar, and not between bars."""

    @classmethod
    def fit(cls, formula: Formula, frame: pd.DataFrame, earlier: str | None) -> list[Self]:
        distinct = dict.fromkeys(bar.groups for bar in formula.random)
        return [cls._fit_one(formula, columns, frame, earlier) for columns in distinct]

    @classmethod
    def _fit_one(cls, formula: Formula, columns: tuple[str, ...], frame: pd.DataFrame, earlier: str | None) -> Self:
        bars = [bar.effects for bar in formula.random if bar.groups == columns]
        encodings = tuple(encode(bar, frame)[0] for bar in bars)
        if earlier is not None:  # This table has been checked to determine the effects, and now takes the other's.
            encodings = tuple(encode(bar, frame, earlier)[0] for bar in bars)
        label = ":".join(columns)
        terms = tuple(term for encoding in encodings for term in encoding.terms)
        levels = levels_in(frame, columns).unique().sort_values()
        if len(levels) < 2:
            raise formula.error(f"{label} has only one level, so its variance cannot be estimated.")
        if len(set(terms)) < len(terms):
            raise formula.error(f"Two random terms give {label} the same effect. Remove one.")
        return cls(
            parameter=formula.parameter,
            label=label,
            terms=terms,
            covariance=Unstructured.of(*(len(encoding.terms) for encoding in encodings)),
            encodings=encodings,
            columns=columns,
            levels=levels,
        )

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack([apply_where_possible(encoding, frame)[0] for encoding in self.encodings])

    def scales(self, fitted: np.ndarray) -> tuple[Scale, ...]:
        sizes = np.sqrt(np.square(fitted).mean(0))
        return tuple(
            Scale(f"sd {term}", _START / size, DefaultPrior("HalfNormal", (_PRIOR / size,)))
            for term, size in zip(self.terms, sizes, strict=True)
        )
