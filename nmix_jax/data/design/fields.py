"""A spatial field, `gp(x, y)`. Its effects are its values at the knots.

On a small survey every place is a knot, and the model is exact. On a large one, each other place takes a weighted mean
of its nearest knots, so the cost is linear in the sites. A place outside the survey is kriged from all the knots.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from nmix_jax.data.design.knots import local_weights, spacing, spread_knots
from nmix_jax.data.design.matern import (
    SMOOTHNESS,
    Matern,
    correlation,
    correlation_slope,
    distances,
    inverse_factor,
)
from nmix_jax.data.design.random_terms import DefaultPrior, Matrix, Scale, TermDesign
from nmix_jax.data.design.varying import VaryingTerm, each_by, numbers_of
from nmix_jax.data.formula.evaluate import constant_argument, named_arguments
from nmix_jax.data.formula.parse import Formula
from nmix_jax.errors import InputError

DEFAULT_KNOTS = 1000
MOST_KNOTS = 4000

# The field's SD: at the start of a search, and as the scale of a half-normal prior.
_START = 0.5
_PRIOR = 1.5
_RANGE_STEP = 0.2  # In the log of the range. Draws are kriged at its multiples, and interpolated.
_SAMPLED_PLACES = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(VaryingTerm):
    """`places` are the distinct points of the survey, and `surveyed` those of them with counts."""

    covariance: Matern
    places: np.ndarray
    surveyed: np.ndarray
    most_knots: int

    @classmethod
    def fit(cls, formula: Formula, frame: pd.DataFrame, earlier: str | None) -> list[Self]:
        terms = []
        for call in (call for call in formula.smooths if call.head == "gp"):
            arguments = named_arguments(call)
            try:
                nu = constant_argument(arguments, "nu", 1.5)
                most = constant_argument(arguments, "k", DEFAULT_KNOTS)
                if nu not in SMOOTHNESS or most not in range(10, MOST_KNOTS + 1):
                    raise InputError(f"nu must be 0.5, 1.5 or 2.5, and k a whole number from 10 to {MOST_KNOTS:,}.")
            except InputError as problem:
                raise formula.error(f"{call.label}: {problem}") from None
            axes = tuple(numbers_of(arguments[axis], formula, frame, earlier) for axis in "xy" if axis in arguments)
            points = np.column_stack([axis.apply(frame)[1] for axis in axes])
            for label, by in each_by("gp", arguments, formula, frame, earlier):
                places = np.unique(points if by is None else points[by[0].apply(frame)[0][:, by[1]] != 0], axis=0)
                if len(places) < 3:
                    raise formula.error(f"{label} needs counts from at least 3 different places.")
                covariance = Matern.at(spread_knots(places, int(most)), nu)
                term = cls(
                    parameter=formula.parameter,
                    label=label,
                    terms=_numbers(covariance.width),
                    covariance=covariance,
                    encodings=(*axes, *(by or ())[:1]),
                    axes=axes,
                    by=by,
                    places=places,
                    surveyed=places,
                    most_knots=int(most),
                )
                terms.append(term)
        return terms

    def covering(self, frame: pd.DataFrame) -> Self:
        points = self.points(frame)
        wanted = np.isfinite(points).all(1) & (np.nan_to_num(self.multiplier(frame)) != 0)
        others = np.unique(points[wanted & (self._place_of(points) < 0)], axis=0)
        if not len(others):
            return self
        knots = self.covariance.knots
        added = spread_knots(others, max(self.most_knots - len(knots), self.most_knots // 4), knots)
        covariance = Matern.at(np.vstack([knots, added]), self.covariance.nu)
        places = np.vstack([self.places, others])
        return replace(self, covariance=covariance, terms=_numbers(covariance.width), places=places)

    @property
    def exact(self) -> bool:
        return len(self.surveyed) <= self.most_knots

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(list(self.places.T))

    def _place_of(self, points: np.ndarray) -> np.ndarray:
        return self._index.get_indexer(pd.MultiIndex.from_arrays(list(points.T)))

    @cached_property
    def _local(self) -> tuple[np.ndarray, np.ndarray]:
        return local_weights(self.covariance.knots, self.places, self.covariance.nu)

    def is_predicted(self, columns: Collection[str], effects: bool) -> bool:
        return effects and all(set(encoding.columns) <= set(columns) for encoding in self.encodings)

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """NaN at a place that is not in the survey, which needs `given`."""
        from scipy.sparse import csr_array

        place = self._place_of(self.points(frame))
        positions, weights = (part[place] for part in self._local)
        multiplier = self.multiplier(frame)
        weights = weights * np.where((place < 0) & (multiplier != 0), np.nan, multiplier)[:, None]
        starts = np.arange(len(frame) + 1) * weights.shape[1]
        return csr_array((weights.ravel(), positions.ravel(), starts), (len(frame), self.covariance.width))

    def scales(self, fitted: Matrix) -> tuple[Scale, ...]:
        """95% of the range's prior lies between the spacing of the knots and half the survey's extent."""
        multiplier = fitted @ np.ones(self.covariance.width)
        size = float(np.sqrt(np.square(multiplier).sum() / max(np.count_nonzero(multiplier), 1))) or 1.0
        low = np.log(spacing(self.covariance.knots[: min(len(self.surveyed), self.most_knots)]))
        high = max(np.log(np.linalg.norm(np.ptp(self.surveyed, axis=0)) / 2), low + 2)
        middle = float(low + high) / 2
        return (
            Scale("sd", _START / size, DefaultPrior("HalfNormal", (_PRIOR / size,))),
            Scale("range", float(np.exp(middle)), DefaultPrior("LogNormal", (middle, float(high - low) / 3.92))),
        )

    def given(self, rows: TermDesign, hyperparameters: np.ndarray) -> TermDesign:
        log_sd, log_range = map(float, hyperparameters)
        points, multiplier, new = self._new(rows)
        if not new.any():
            return rows
        whitened = self.covariance.whitened(points[new], log_range)
        matrix = np.empty(rows.matrix.shape)
        matrix[~new] = rows.matrix[np.flatnonzero(~new)].toarray()
        matrix[new] = whitened @ inverse_factor(self.covariance, log_range) * multiplier[new, None]
        residual = np.zeros(len(new))
        left = np.maximum(1 - np.einsum("ij,ij->i", whitened, whitened) - self.missed_share(log_range), 0)
        residual[new] = np.exp(2 * log_sd) * left * multiplier[new] ** 2
        return replace(rows, matrix=matrix, residual=residual)

    def _new(self, rows: TermDesign) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' points and multipliers, and which are at places that have to be kriged."""
        points = self.points(rows.frame)
        multiplier = self.multiplier(rows.frame)
        known = np.isfinite(points).all(1) & np.isfinite(multiplier) & (multiplier != 0)
        return points, multiplier, known & (self._place_of(points) < 0)

    def drift(self, rows: TermDesign, hyperparameters: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """With K the knots' correlations and k a row's with them, the kriged value is kᵀK⁻¹b."""
        log_range = float(hyperparameters[1])
        matern = self.covariance
        points, multiplier, new = self._new(rows)
        drift = np.zeros((len(new), 2))
        if new.any():
            inverse = inverse_factor(matern, log_range)
            dual = inverse.T @ (inverse @ effects[0])
            moved = inverse.T @ (inverse @ (correlation_slope(matern.distances, matern.nu, log_range) @ dual))
            apart = distances(points[new], matern.knots)
            slopes = correlation_slope(apart, matern.nu, log_range) @ dual
            drift[new, 1] = (slopes - correlation(apart, matern.nu, log_range) @ moved) * multiplier[new]
        return drift

    def at_draws(
        self, rows: TermDesign, hyperparameters: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        if not self._new(rows)[2].any():
            return rows.contribution(effects), 0.0
        steps = hyperparameters[:, 1] / _RANGE_STEP
        added, residual = np.zeros((2, len(steps), len(rows.frame)))
        for node in np.unique([np.floor(steps), np.ceil(steps)]):
            near = np.flatnonzero(np.abs(steps - node) < 1)
            share = 1 - np.abs(steps[near, None] - node)
            kriged = self.given(rows, np.array([0, node * _RANGE_STEP]))
            added[near] += share * kriged.contribution(effects[near])
            residual[near] += share * kriged.residual
        return added, residual * np.exp(2 * hyperparameters[:, :1])

    def residual_covariance(self, rows: TermDesign, others: TermDesign, hyperparameters: np.ndarray) -> np.ndarray:
        log_sd, log_range = map(float, hyperparameters)
        (first, one, one_new), (second, other, other_new) = self._new(rows), self._new(others)
        first = np.nan_to_num(first)
        second = np.nan_to_num(second)
        explained = self.covariance.whitened(first, log_range) @ self.covariance.whitened(second, log_range).T
        left = correlation(distances(first, second), self.covariance.nu, log_range) - explained
        return np.exp(2 * log_sd) * left * np.where(one_new, one, 0)[:, None] * np.where(other_new, other, 0)

    @cached_property
    def _missed(self) -> dict[float, float]:
        return {}

    def missed_share(self, log_range: float) -> float:
        """The share of the field's variance, at the surveyed places, that lies between the knots."""
        if not self.exact and log_range not in self._missed:
            sample = self.surveyed[:: len(self.surveyed) // _SAMPLED_PLACES + 1]
            self._missed[log_range] = 1 - np.square(self.covariance.whitened(sample, log_range)).sum(1).mean()
        return self._missed.get(log_range, 0.0)

    def at_limit(self, values: np.ndarray, loose: np.ndarray, effects: np.ndarray) -> list[str]:
        subject = f"The field {self.label} of {self.parameter}"
        if np.ptp(effects) < 0.02:
            return [f"{subject} has no variance, and so no range. The model without it fits as well."]
        if values[1] < spacing(self.covariance.knots):
            return [f"{subject} has a range too short to measure, so neighbours are no more alike than other sites."]
        return [f"{subject} has a range too long to measure. A trend in the coordinates may fit as well."]


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(1, count + 1)))
