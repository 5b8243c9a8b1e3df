"""One parameter's design matrix."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmix_jax.data.design.levels import Level, Request
from nmix_jax.data.design.random_terms import Effects, Grouping, fit_groupings
from nmix_jax.data.formula.encoding import Encoding, encode
from nmix_jax.data.formula.learnt import Learnt
from nmix_jax.errors import InputError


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
        effects: One for each grouping.
    """

    request: Request
    copies: int | None
    encoding: Encoding
    frame: pd.DataFrame
    used: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray
    effects: tuple[Effects, ...]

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
        random = [encoding for term in self.effects for encoding in term.grouping.encodings]
        return Learnt.merged(encoding.state for encoding in (self.encoding, *random))

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset of the units used."""
        if len(self.used) == len(self.offset):
            return self.matrix, self.offset
        return self.matrix[self.used], self.offset[self.used]

    def by_copy(self, values: np.ndarray) -> np.ndarray:
        """`values`, whose last axis runs over the units, with a further axis of copies if there is a split."""
        return (
            values
            if self.copies is None
            else values.reshape(*values.shape[:-1], len(self.offset) // self.copies, self.copies)
        )


def build_predictor(
    request: Request,
    copies: int | None,
    frame: pd.DataFrame,
    used: np.ndarray,
    complete: np.ndarray,
    earlier: str | None,
) -> Predictor:
    """Fit the formula to the `used` units, as `encode` does, and apply it to any others that are `complete`."""
    formula, everything = request.formula, len(used) == len(frame)
    if not len(used):
        raise InputError(f"{formula.parameter} needs counts from after the first season, and there are none.")
    fitted_frame = frame if everything else frame.take(used)
    encoding, matrix, offset = encode(formula, fitted_frame, earlier)
    if not everything:
        fitted = matrix, offset
        matrix, offset = np.full((len(frame), matrix.shape[1]), np.nan), np.full(len(frame), np.nan)
        matrix[used], offset[used] = fitted
        if request.level != "visit":
            others = np.flatnonzero(complete & np.isnan(offset))
            matrix[others], offset[others] = apply_where_possible(encoding, frame.take(others))
    groupings = fit_groupings(formula, fitted_frame)
    if earlier is not None:
        groupings = [_as_earlier(grouping, fitted_frame, earlier) for grouping in groupings]
    effects = tuple(apply_grouping(grouping, frame) for grouping in groupings)
    return Predictor(request, copies, encoding, frame, used, matrix, offset, effects)


def _as_earlier(grouping: Grouping, frame: pd.DataFrame, earlier: str) -> Grouping:
    encodings = tuple(encode(encoding.formula, frame, earlier)[0] for encoding in grouping.encodings)
    return replace(grouping, encodings=encodings)


def apply_grouping(grouping: Grouping, frame: pd.DataFrame) -> Effects:
    matrix = np.hstack([apply_where_possible(encoding, frame)[0] for encoding in grouping.encodings])
    return Effects(grouping, grouping.codes(frame), matrix)


def apply_where_possible(encoding: Encoding, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Encode units that took no part in the fit. One that cannot be, such as a new factor level, is NaN."""
    try:
        matrix, offset = encoding.apply(frame)
    except InputError:
        if len(frame) == 1:
            return np.full((1, len(encoding.terms)), np.nan), np.full(1, np.nan)
        columns = frame[list(encoding.columns)]
        kind = columns.groupby(list(encoding.columns), dropna=False, observed=True).ngroup().to_numpy()
        distinct = columns.take(np.unique(kind, return_index=True)[1])
        halves = [half for half in np.array_split(np.arange(len(distinct)), 2) if len(half)]
        parts = [apply_where_possible(encoding, distinct.take(half)) for half in halves]
        return np.concatenate([p[0] for p in parts])[kind], np.concatenate([p[1] for p in parts])[kind]
    finite = np.isfinite(matrix).all(1) & np.isfinite(offset)
    return np.where(finite[:, None], matrix, np.nan), np.where(finite, offset, np.nan)
