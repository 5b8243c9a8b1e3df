"""A survey as a model sees it: the rows that enter the likelihood, and a design matrix for each parameter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nmix_jax.data.encoding import Encoding, encode
from nmix_jax.data.formula import Formula
from nmix_jax.data.levels import Level, unit_frame
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn


@dataclass(frozen=True, eq=False)
class Predictor:
    """One parameter's linear predictor, matrix · coefficients + offset, for every unit of its level.

    Attributes:
        level: What the units are.
        encoding: The formula with its fitted transforms.
        frame: The covariates of each unit.
        used: The units that the likelihood depends on. The encoding is fitted to these.
        matrix: Shaped (units, terms); NaN for a unit whose covariates are unknown, and for an unused visit.
        offset: Shaped (units,), likewise.
    """

    level: Level
    encoding: Encoding
    frame: pd.DataFrame
    used: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray

    @property
    def terms(self) -> tuple[str, ...]:
        return self.encoding.terms

    @property
    def varies(self) -> bool:
        """Whether it can differ between units."""
        return bool(self.encoding.columns or self.encoding.formula.random)

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset of the units used."""
        if len(self.used) == len(self.offset):
            return self.matrix, self.offset
        return self.matrix[self.used], self.offset[self.used]


@dataclass(frozen=True, eq=False)
class Design:
    """A survey, encoded for one model.

    Attributes:
        survey: The survey.
        rows: The positions of its rows that enter the likelihood, in order.
        predictors: By parameter name.
    """

    survey: Survey
    rows: np.ndarray
    predictors: Mapping[str, Predictor]

    @cached_property
    def counts(self) -> np.ndarray:
        return self.survey.counts[self.rows]

    @cached_property
    def site(self) -> np.ndarray:
        return self.survey.site_index[self.rows]

    @cached_property
    def season(self) -> np.ndarray:
        return self.survey.season_index[self.rows]

    @cached_property
    def rows_per_site(self) -> np.ndarray:
        return np.bincount(self.site, minlength=len(self.survey.sites))

    @cached_property
    def surveyed(self) -> np.ndarray:
        """The sites with at least one count in the likelihood."""
        return np.flatnonzero(self.rows_per_site)

    @cached_property
    def described(self) -> np.ndarray:
        """The sites whose site covariates are known, surveyed or not. Abundance can be estimated for these."""
        offsets = [p.offset for p in self.predictors.values() if p.level in ("site", "start")]
        return np.flatnonzero(np.isfinite(sum(offsets, np.zeros(len(self.survey.sites)))))

    def linear(self, coefficients: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Every parameter's link-scale value for each of its units."""
        return {name: p.matrix @ coefficients[name] + p.offset for name, p in self.predictors.items()}

    def with_counts(self, counts: np.ndarray) -> "Design":
        """The same design with other counts for `rows`. The survey's other rows become missing."""
        everywhere = np.full(len(self.survey.counts), np.nan)
        everywhere[self.rows] = counts
        return replace(self, survey=self.survey.with_counts(everywhere))


def build_design(survey: Survey, formulas: Mapping[str, tuple[Formula, Level]]) -> Design:
    """Encode each formula at its level, leaving out, with one warning, the counts that lack a covariate."""
    frames = {name: unit_frame(survey, formula, level) for name, (formula, level) in formulas.items()}
    counted = ~np.isnan(survey.counts)
    usable, lacking, complete = counted.copy(), [], {}
    for name, (formula, level) in formulas.items():
        complete[name] = np.ones(len(frames[name]), bool)
        for column in formula.columns(frames[name].columns.tolist()):
            known = ~np.asarray(pd.isna(frames[name][column].array))
            if not known.all():
                complete[name] &= known
                supported = _rows_supported(survey, level, known)
                usable &= supported
                lacking += [column] * bool((counted & ~supported).any())
    missing = ", ".join(map(repr, dict.fromkeys(lacking)))
    if not usable.any():
        cause = f"every count lacks one of {missing}" if missing else "every count is missing"
        raise InputError(f"There is nothing to fit: {cause}.")
    if missing:
        sites = len(np.unique(survey.site_index[counted])) - len(np.unique(survey.site_index[usable]))
        whole = f", including every count of {sites:,} site{'s' * (sites > 1)}" if sites else ""
        warn(
            f"Left out {(counted & ~usable).sum():,} of {counted.sum():,} counts{whole}, because of missing "
            f"values in {missing}."
        )
    rows = np.flatnonzero(usable)
    predictors = {
        name: _predictor(formula, level, frames[name], _units_used(survey, level, rows), complete[name])
        for name, (formula, level) in formulas.items()
    }
    return Design(survey, rows, predictors)


def _rows_supported(survey: Survey, level: Level, known: np.ndarray) -> np.ndarray:
    """Which rows have all that they need, when a covariate is `known` for these units."""
    if level == "visit":
        return known
    if level in ("site", "start"):
        return known[survey.site_index]
    cells = known.reshape(len(survey.sites), -1)
    if level == "step":
        cells = np.logical_and.accumulate(np.insert(cells[:, :-1], 0, True, axis=1), axis=1)
    return cells[survey.site_index, survey.season_index]


def _units_used(survey: Survey, level: Level, rows: np.ndarray) -> np.ndarray:
    if level == "visit":
        return rows
    if level in ("site", "start"):
        return np.flatnonzero(np.bincount(survey.site_index[rows]))
    cells = np.zeros((len(survey.sites), len(survey.seasons)), bool)
    cells[survey.site_index[rows], survey.season_index[rows]] = True
    if level == "step":
        later = np.logical_or.accumulate(cells[:, ::-1], axis=1)[:, ::-1]
        cells = np.insert(later[:, 1:], cells.shape[1] - 1, False, axis=1)
    return np.flatnonzero(cells)


def _predictor(
    formula: Formula, level: Level, frame: pd.DataFrame, used: np.ndarray, complete: np.ndarray
) -> Predictor:
    if len(used) == len(frame):
        encoding, matrix, offset = encode(formula, frame)
        return Predictor(level, encoding, frame, used, matrix, offset)
    if not len(used):
        raise InputError(f"{formula.parameter} needs counts from after the first season, and there are none.")
    encoding, fitted, fitted_offset = encode(formula, frame.take(used))
    matrix, offset = np.full((len(frame), fitted.shape[1]), np.nan), np.full(len(frame), np.nan)
    matrix[used], offset[used] = fitted, fitted_offset
    if level != "visit":
        others = np.flatnonzero(complete & np.isnan(offset))
        matrix[others], offset[others] = apply_where_possible(encoding, frame.take(others))
    return Predictor(level, encoding, frame, used, matrix, offset)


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
