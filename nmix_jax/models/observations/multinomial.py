"""Protocols that put each animal they find in exactly one cell: a pass, a capture history or a distance band.

The rows that share out the animals found on one occasion are a *sample*. Given N, its counts are multinomial.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.kernels.segments import add_by
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.observations.base import Records, Thinning
from nmix_jax.models.parameter import Eta, Parameter, Values


class Multinomial(Thinning):
    """A subclass gives `describe` and `log_cells`. An animal in a cell that has no count is an animal missed."""

    independent_counts = False
    independent_visits = True
    measures_detection = True
    cell_name: ClassVar[str] = "category"

    @property
    def kind_of_record(self) -> str:
        return f"{self.name} records"

    @abc.abstractmethod
    def describe(self, design: Design) -> dict[str, np.ndarray]:
        """What `log_cells` needs to know about each of the design's rows. It finds them in `records.columns`."""

    @abc.abstractmethod
    def log_cells(self, eta: Eta, records: Records) -> Float[Array, " rows"]:
        """The log-probability that an animal present is counted in each row."""

    @abc.abstractmethod
    def cells(self, survey: Survey) -> int:
        """The number of rows in a complete sample. Refuses a survey whose labels are not this protocol's."""

    def sample_keys(self, survey: Survey) -> tuple[np.ndarray, ...]:
        """What the rows of a sample agree on."""
        return survey.site_index, survey.season_index, survey.visit_index

    def samples(self, survey: Survey, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position among `rows` of each sample's first row, and the sample of each row."""
        return _runs(self.sample_keys(survey), survey, rows)

    def exclusive_rows(self, design: Design) -> np.ndarray:
        return self.samples(design.survey, design.rows)[0]

    def checked(self, design: Design) -> Design:
        survey = design.survey
        cells = self.cells(survey)
        first, _ = self.samples(survey, np.arange(len(survey.counts)))
        self.require_shared_covariates(design, self.parameters)
        sizes = np.diff(first, append=len(survey.counts))
        short = (sizes < cells) & np.logical_or.reduceat(~np.isnan(survey.counts), first)
        if short.any():
            warn(
                f"{short.sum():,} of {len(first):,} visits (the first at site "
                f"{survey.sites[survey.site_index[first[short][0]]]}) lack a row for at least one of the {cells:,} "
                f"categories. An absent {self.cell_name} is read as not recorded, never as zero. If no animal had "
                "it, add its row with a count of 0. If it was not recorded, add its row with an empty count."
            )
        return design

    def require_shared_covariates(self, design: Design, parameters: Sequence[Parameter]) -> None:
        survey = design.survey
        first, sample = _runs(Multinomial.sample_keys(self, survey), survey, design.rows)
        for parameter in parameters:
            predictor = design.predictors[parameter.name]
            formula = predictor.encoding.formula
            for column in formula.columns(predictor.frame.columns.tolist()):
                codes = pd.factorize(predictor.frame[column])[0].reshape(len(survey.counts), -1)[design.rows]
                differs = (codes != codes[first[sample]]).any(1)
                if differs.any():
                    raise formula.error(
                        f"{column!r} changes from one {self.cell_name} to another within a visit (at site "
                        f"{survey.sites[design.site[differs.argmax()]]}, for one). With observation={self.name!r}, "
                        "a covariate of detection describes the whole visit."
                    )

    def pooled(self, design: Design) -> Design:
        first, _ = self.samples(design.survey, design.rows)
        return replace(design, rows=design.rows[first]).with_counts(np.add.reduceat(design.counts, first))

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        counts = design.counts
        first, sample = self.samples(design.survey, design.rows)
        total = np.zeros(len(counts))
        total[first] = np.add.reduceat(counts, first)
        columns = {
            "rank": (np.arange(len(counts)) - first[sample]).astype(np.int32),
            "log_orders": log_factorials(total) - log_factorials(counts),
        }
        return Records(counts, total, unit, columns | self.describe(design), units)

    def log_miss(self, eta: Eta, records: Records, log_cells: Array) -> Float[Array, " rows"]:
        """On each sample's first row, the log-probability that an animal is in none of its rows; 0 on the others."""
        found = add_by(jnp.exp(log_cells), first_rows(records), len(log_cells))
        most = 1 - jnp.finfo(found.dtype).eps
        return jnp.log1p(-jnp.where(found < most, found, most))

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        log_cells = self.log_cells(eta, records)
        log_miss = self.log_miss(eta, records, log_cells)
        log_weight = records.columns["log_orders"] + records.count * log_cells - records.total * log_miss
        return records.sum(log_weight), records.sum(log_miss)

    def chances(self, values: Values, records: Records) -> np.ndarray:
        """Each row's cell probability, in NumPy."""
        with jax.enable_x64(True):
            return np.exp(np.asarray(_log_cells(self, dict(values), records)))

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return share_out(n[records.unit], self.chances(values, records), records.columns["rank"], rng)

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        p = jnp.exp(self.log_cells(eta, records))
        return p, p * (1 - p), jnp.zeros_like(p)


def _runs(keys: Sequence[np.ndarray], survey: Survey, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.any([np.diff(key[rows], prepend=-1) != 0 for key in (*keys, survey.protocol_index)], 0)
    return np.flatnonzero(starts), np.cumsum(starts) - 1


def share_out(animals: np.ndarray, chance: np.ndarray, rank: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multinomial counts. Each row has its sample's `animals`, its own `chance`, and its `rank` in the sample."""
    counts = np.zeros(len(rank), np.int64)
    animals_left = animals.copy()
    chance_left = np.ones(len(rank))
    for rows in (np.flatnonzero(rank == cell) for cell in range(rank.max() + 1)):
        first = rows - rank[rows]
        counts[rows] = rng.binomial(animals_left[first], chance[rows] / chance_left[first].clip(chance[rows] + 1e-300))
        animals_left[first] -= counts[rows]
        chance_left[first] -= chance[rows]
    return counts


def first_rows(records: Records) -> Array:
    """The position of the first row of each row's sample. That of padding is out of range."""
    rows = len(records.count)
    return jnp.where(records.unit < records.units, jnp.arange(rows) - records.columns["rank"], rows)


def log_factorials(counts: np.ndarray) -> np.ndarray:
    distinct, which = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(n + 1) for n in distinct])[which]


def require_categories(observation: Multinomial, survey: Survey, meaning: str) -> None:
    if not len(survey.categories):
        raise InputError(
            f"observation={observation.name!r} needs a category column that holds {meaning}. If the column has "
            "another name, give it as category=. If they are a wide table's columns, read it with across='category'."
        )


_log_cells = quick_jit(lambda observation, eta, records: observation.log_cells(eta, records))
