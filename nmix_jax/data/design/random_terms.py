"""Random effects: which level of a grouping each unit belongs to, and the columns whose slopes vary with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.formula.encoding import Encoding, encode
from nmix_jax.data.formula.parse import Formula


@dataclass(frozen=True, eq=False)
class Grouping:
    """All of one parameter's random effects for one grouping. They form a (levels, terms) array.

    Attributes:
        parameter: The parameter's name.
        columns: The columns whose combinations are the levels.
        encodings: One for each random term of the formula. Effects are correlated within these, not between.
        levels: The combinations among the units that were fitted.
    """

    parameter: str
    columns: tuple[str, ...]
    encodings: tuple[Encoding, ...]
    levels: pd.MultiIndex

    @property
    def group(self) -> str:
        return ":".join(self.columns)

    @property
    def name(self) -> str:
        """As users write it in `priors` and `sd`: "abundance|site"."""
        return f"{self.parameter}|{self.group}"

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for encoding in self.encodings for term in encoding.terms)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.levels), len(self.terms)

    @property
    def labels(self) -> list[Any]:
        return [level[0] if len(level) == 1 else ":".join(map(str, level)) for level in self.levels]

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position in `levels`; −1 for a level that was not fitted."""
        rows = pd.MultiIndex.from_frame(frame[list(self.columns)])
        codes = self.levels.get_indexer(rows)
        if (new := codes < 0).any():  # The labels may have been read as text on one side and as numbers on the other.
            fitted, wanted = _as_text(self.levels), _as_text(rows[new])
            codes[new] = fitted.get_indexer(wanted) if fitted.is_unique else -1
        return codes


def _as_text(labels: pd.Index) -> pd.MultiIndex:
    """A gap in a column of whole numbers makes them all floats, so 3.0 is read as 3."""
    return pd.MultiIndex.from_frame(labels.to_frame(index=False).convert_dtypes().astype(str))


@dataclass(frozen=True, eq=False)
class Effects:
    """A grouping applied to some units: each one's level (−1 for none), and its (units, terms) design matrix."""

    grouping: Grouping
    codes: np.ndarray
    matrix: np.ndarray

    def linear(self, values: np.ndarray) -> np.ndarray:
        """What effects shaped (..., levels, terms) add to each unit. A unit with no level gets 0."""
        return np.einsum("...uk,uk->...u", values[..., self.codes, :], self.matrix) * (self.codes >= 0)


def fit_groupings(formula: Formula, frame: pd.DataFrame) -> list[Grouping]:
    """The groupings of a formula's random terms, learnt from the units that enter the likelihood."""
    groupings = []
    for columns in dict.fromkeys(term.groups for term in formula.random):
        encodings = tuple(encode(term.effects, frame)[0] for term in formula.random if term.groups == columns)
        levels = pd.MultiIndex.from_frame(frame[list(columns)]).unique().sort_values()
        grouping = Grouping(formula.parameter, columns, encodings, levels)
        if len(levels) < 2:
            raise formula.error(f"{grouping.group} has only one level, so its variance cannot be estimated.")
        if len(set(grouping.terms)) < len(grouping.terms):
            raise formula.error(f"Two random terms give {grouping.group} the same effect. Remove one.")
        groupings.append(grouping)
    return groupings
