"""One parameter's design matrix."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmix_jax.data.design.fields import Field
from nmix_jax.data.design.groups import Grouping
from nmix_jax.data.design.levels import Level, Request
from nmix_jax.data.design.random_terms import RandomTerm, TermDesign
from nmix_jax.data.design.smooths import Smooth
from nmix_jax.data.design.unfitted import apply_where_possible
from nmix_jax.data.formula.encoding import Encoding, encode
from nmix_jax.data.formula.learnt import Learnt
from nmix_jax.errors import InputError

KINDS: tuple[type[RandomTerm], ...] = (Grouping, Smooth, Field)


@dataclass(frozen=True, eq=False)
class Predictor:
    """matrix · coefficients + offset + random effects, for every unit of the parameter's level.

    Attributes:
        request: The formula, its level and its split.
        copies: How many consecutive units the split makes of each; None if there is no split.
        encoding: The formula with its fitted transforms.
        frame: The covariates of each unit.
        used: The units that the likelihood depends on. The encoding is fitted to these.
        matrix: Shaped (units, terms); NaN for a unit whose covariates are unknown, and for an unused visit.
        offset: Shaped (units,), likewise.
        effects: Each random term at the units.
    """

    request: Request
    copies: int | None
    encoding: Encoding
    frame: pd.DataFrame
    used: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray
    effects: tuple[TermDesign, ...]

    @property
    def level(self) -> Level:
        return self.request.level

    @property
    def terms(self) -> tuple[str, ...]:
        return self.encoding.terms

    @property
    def varies(self) -> bool:
        """Whether it can differ between units."""
        return bool(self.encoding.columns or self.effects)

    def learnt(self) -> Learnt:
        """What its fixed and random terms learnt from the units used."""
        return Learnt.merged([self.encoding.state, *(random.term.learnt() for random in self.effects)])

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset of the units used."""
        if len(self.used) == len(self.offset):
            return self.matrix, self.offset
        return self.matrix[self.used], self.offset[self.used]

    def by_copy(self, values: np.ndarray) -> np.ndarray:
        """`values`, whose last axis runs over the units, with a further axis of copies if there is a split."""
        if self.copies is None:
            return values
        return values.reshape(*values.shape[:-1], len(self.offset) // self.copies, self.copies)


def build_predictor(
    request: Request,
    copies: int | None,
    frame: pd.DataFrame,
    used: np.ndarray,
    complete: np.ndarray,
    earlier: str | None,
) -> Predictor:
    """Fit the formula to the `used` units, as `encode` does, and apply it to any others that are `complete`."""
    formula = request.formula
    if not len(used):
        raise InputError(f"{formula.parameter} needs counts from after the first season, and there are none.")
    fitted = frame if len(used) == len(frame) else frame.take(used)
    encoding, matrix, offset = encode(formula, fitted, earlier)
    if len(used) < len(frame):
        matrix = _among_unknown(matrix, used, len(frame))
        offset = _among_unknown(offset, used, len(frame))
        if request.level != "visit":
            others = np.flatnonzero(complete & np.isnan(offset))
            matrix[others], offset[others] = apply_where_possible(encoding, frame.take(others))
    terms = [term for kind in KINDS for term in kind.fit(formula, fitted, earlier)]
    labels = [term.label for term in terms]
    for label in (label for label in labels if labels.count(label) > 1):
        raise formula.error(f"It has {label} twice. Keep one.")
    effects = tuple(term.covering(frame).at(frame) for term in terms)
    return Predictor(request, copies, encoding, frame, used, matrix, offset, effects)


def _among_unknown(values: np.ndarray, used: np.ndarray, units: int) -> np.ndarray:
    """A row for every unit, which is NaN unless the unit is used."""
    padded = np.full((units, *values.shape[1:]), np.nan)
    padded[used] = values
    return padded
