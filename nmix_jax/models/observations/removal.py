"""Removal sampling: each pass counts only the animals that no earlier pass found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.doubts.passes import unordered_passes
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.kernels.detection import log_any, log_hazard
from nmix_jax.kernels.segments import gather
from nmix_jax.kernels.special import softplus
from nmix_jax.models.observations.arguments import positive_column, positive_numbers
from nmix_jax.models.observations.base import Records
from nmix_jax.models.observations.multinomial import Multinomial, first_rows
from nmix_jax.models.parameter import Eta, Parameter, logit


class Removal(Multinomial):
    """The visits of a season are passes, and each finds an animal not yet found with probability p.

    A pass with no count was not made, and so removed no animal.

    Args:
        intervals: The length of each pass, in order, or the name of a column that holds it. `detection` is
            then per unit of length, and a pass of length t finds an animal with probability 1 − (1 − p)ᵗ.
    """

    name = "removal"
    title = "removal"
    seasons_are_repeats = True
    intervals: tuple[float, ...] | str | None = eqx.field(static=True)

    def __init__(self, intervals: Sequence[float] | str | None = None) -> None:
        named = intervals is None or isinstance(intervals, str)
        self.intervals = intervals if named else positive_numbers("intervals", intervals)  # type: ignore[assignment]

    def arguments(self) -> dict[str, Any]:
        return {"intervals": list(self.intervals) if isinstance(self.intervals, tuple) else self.intervals}

    def sample_keys(self, survey: Survey) -> tuple[np.ndarray, ...]:
        return survey.site_index, survey.season_index

    def cells(self, survey: Survey) -> int:
        if len(survey.categories) > 1:
            raise InputError(
                "The survey has a category column, which observation='removal' does not use: each pass is a visit. "
                "If the categories are the passes, name that column with visit=, and any repeats with season=."
            )
        return len(survey.visits)

    def checked(self, design: Design) -> Design:
        """Leave out the passes after one that lacks a covariate: what they could find depends on its p."""
        survey = design.survey
        self.cells(survey)
        counted = np.flatnonzero(~np.isnan(survey.counts))
        if len(counted) > len(design.rows):
            kept = np.isin(counted, design.rows)
            after = _earlier(~kept, *self.samples(survey, counted)) > 0
            if not (kept & ~after).any():
                raise InputError("There is nothing to fit: every first pass lacks a covariate.")
            if (kept & after).any():
                warn(
                    f"Left out {(kept & after).sum():,} more counts, as they follow a pass that removed animals but "
                    "lacks a covariate. Fill the covariate in to use them."
                )
                design = replace(design, rows=counted[kept & ~after])
        self._lengths(design)
        return design

    def survey_doubts(self, design: Design) -> list[str]:
        return unordered_passes(design.survey)

    def meaning_of(self, parameter: Parameter) -> object:
        return parameter if self.intervals is None else (parameter, "per unit of time")

    def _lengths(self, design: Design) -> np.ndarray:
        return self.lengths(design.survey, design.rows, "intervals")

    def lengths(self, survey: Survey, rows: np.ndarray, argument: str) -> np.ndarray:
        """That of each row's pass. `argument` is what the user calls them."""
        if self.intervals is None:
            return np.ones(len(rows))
        if isinstance(self.intervals, str):
            return positive_column(argument, self.intervals, survey, rows)
        return np.array(self.intervals)[self.passes(survey, argument)[survey.visit_index[rows]]]

    def passes(self, survey: Survey, argument: str) -> np.ndarray:
        """The position of each of the survey's visits in a list of `intervals`."""
        assert isinstance(self.intervals, tuple)
        if len(survey.visits) == len(self.intervals):
            return np.arange(len(self.intervals))
        passes = pd.RangeIndex(1, len(self.intervals) + 1).get_indexer(survey.visits)
        if (passes < 0).any():
            raise InputError(
                f"{argument} has {len(self.intervals)} lengths, and the survey has {len(survey.visits)} passes. "
                "Give one for each pass, or the name of a column."
            )
        return passes

    def describe(self, design: Design) -> dict[str, np.ndarray]:
        removed = {"removed": _earlier(design.counts, *self.samples(design.survey, design.rows))}
        return removed if self.intervals is None else {**removed, "length": self._lengths(design)}

    def _chances(self, eta: Eta, records: Records) -> tuple[Array, Array]:
        """For each pass, the log-odds that it finds an animal still there, and the log-probability that it fails."""
        logit_p = eta["detection"]
        if self.intervals is None:
            return logit_p, -softplus(logit_p)
        length = records.columns["length"]
        log_fail = -length * softplus(logit_p)
        return log_any(log_hazard(logit_p) + jnp.log(length)) - log_fail, log_fail

    def log_cells(self, eta: Eta, records: Records) -> Float[Array, " rows"]:
        log_odds, log_fail = self._chances(eta, records)
        running = jnp.cumsum(log_fail)
        return log_odds + running - gather(running - log_fail, first_rows(records))

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        # Each pass is a binomial count of the N − removed animals still there.
        log_odds, log_fail = self._chances(eta, records)
        columns = records.columns
        log_weight = columns["log_orders"] + records.count * log_odds - columns["removed"] * log_fail
        return records.sum(log_weight), records.sum(log_fail)

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        effort = self._lengths(design).sum() / len(self.samples(design.survey, design.rows)[0])
        log_fail = np.log1p(-detection) / effort
        return {"detection": float(logit(-np.expm1(max(log_fail, -30))))}


def _earlier(values: np.ndarray, first: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """For each row, the sum over the earlier rows of its sample."""
    before = np.cumsum(values) - values
    return before - before[first[sample]]
