"""Counts with both a distance band and the interval in which each animal was first found (Amundson and others 2014)."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.kernels.detection import log_any, log_hazard
from nmix_jax.kernels.segments import add_by, gather
from nmix_jax.models.observations.arguments import positive_numbers
from nmix_jax.models.observations.base import Records
from nmix_jax.models.observations.distance import Distance, log_odds
from nmix_jax.models.observations.multinomial import Multinomial, first_rows, log_factorials, share_out
from nmix_jax.models.observations.removal import Removal
from nmix_jax.models.parameter import LOGIT, Eta, Parameter, Quantity, Values, logit

REMOVAL = Parameter("removal", LOGIT, "visit", at_limits=("", "every animal seems to be available at once"))
_MARGIN = re.compile(r"(band|interval) ?([1-9]\d*)")


class DistanceRemoval(Distance):
    """An animal must first give itself away, as by singing, and is then found with a chance that falls with distance.

    The survey's `visit` is the interval, and its `category` the band. Or it has the table's two margins: the categories
    "band 1", "band 2", ... and "interval 1", "interval 2", ..., which each count every animal of the visit once.
    `removal` is the logit of the chance of being available within one unit of time. The other arguments are those of
    `Distance`.

    Args:
        times: The length of each interval, in order, or the name of a column that holds it. With one interval, that
            is the duration of the count.
    """

    name = "distance-removal"
    seasons_are_repeats = True
    times: tuple[float, ...] | str = eqx.field(static=True)

    def __init__(
        self,
        breaks: Sequence[float],
        times: Sequence[float] | str,
        transect: str = "point",
        key: str = "halfnormal",
        **options: Any,
    ) -> None:
        if key == "uniform":
            raise InputError("With key='uniform' the distances say nothing. Use Removal(intervals).")
        super().__init__(breaks, transect, key, **options)
        self.times = times if isinstance(times, str) else positive_numbers("times", times)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"times": self.times if isinstance(self.times, str) else list(self.times)}

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{super().title} and removal"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*super().parameters, REMOVAL)

    def quantities(self) -> dict[str, Quantity]:
        """The overall chance needs the count's duration. That of finding an animal which is available does not."""
        found = super().quantities()
        found["perceptibility"] = given = found.pop("detection_probability")
        if isinstance(self.times, str):
            return found
        duration = sum(self.times)

        def overall(values: Values) -> np.ndarray:
            available = -np.expm1(-duration * np.logaddexp(0, values["removal"]))
            return log_odds(np.log(available) - np.logaddexp(0, -given.combine(values)))

        return found | {"detection_probability": Quantity((*given.parameters, "removal"), given.link, overall)}

    def _margins(self, survey: Survey) -> tuple[np.ndarray, np.ndarray] | None:
        """If the categories are margins: whether each row's is a band, and its number from 0."""
        found = [match for label in survey.categories if (match := _MARGIN.fullmatch(str(label)))]
        if not found:
            return None
        is_band = np.array([match[1] == "band" for match in found])
        number = np.array([int(match[2]) - 1 for match in found])
        intervals = (~is_band).sum() if isinstance(self.times, str) else len(self.times)
        wanted = [*range(len(self.breaks) - 1), *range(intervals)]
        if len(found) < len(survey.categories) or [*number[is_band], *number[~is_band]] != wanted or is_band.all():
            raise InputError(
                f"As margins, the categories must be 'band 1' to 'band {len(self.breaks) - 1}' and 'interval 1' to "
                f"'interval {max(intervals, 1)}'. They are: {', '.join(map(str, survey.categories))}."
            )
        return is_band[survey.category_index], number[survey.category_index]

    def sample_keys(self, survey: Survey) -> tuple[np.ndarray, ...]:
        return super().sample_keys(survey) if self._margins(survey) else (survey.site_index, survey.season_index)

    def cells(self, survey: Survey) -> int:
        return len(survey.categories) if self._margins(survey) else super().cells(survey) * len(survey.visits)

    def bands(self, survey: Survey) -> np.ndarray:
        """−1 for a row of the intervals' margin."""
        return np.where(*margins, -1) if (margins := self._margins(survey)) else super().bands(survey)

    def contradiction(self, survey: Survey) -> str:
        if "period_length" in survey.covariates and (margins := self._margins(survey)):
            stated = survey.frame["period_length"][~margins[0]].to_numpy()[: len(self.times)]
            if not isinstance(self.times, str) and not np.allclose(
                stated / stated[0], np.divide(self.times, self.times[0])
            ):
                return "intervals of other lengths than those in 'period_length'"
        return super().contradiction(survey)

    def checked(self, design: Design) -> Design:
        survey = design.survey
        if not (margins := self._margins(survey)):
            self.describe(design)
            return super().checked(design)
        first, sample = self.samples(survey, design.rows)
        excess = np.bincount(sample, np.where(margins[0][design.rows], design.counts, -design.counts))
        faults = {
            "lack a count, or a covariate, for some band or interval": np.bincount(sample) < self.cells(survey),
            "have different totals by band and by interval": excess != 0,
        }
        for fault, samples in faults.items():
            if samples.any():
                site = survey.sites[design.site[first[samples.argmax()]]]
                raise InputError(f"The margins of {samples.sum():,} visits, the first at site {site}, {fault}.")
        self.require_shared_covariates(design, [p for p in self.parameters if p != REMOVAL])
        self.describe(design)
        return design

    def exclusive_rows(self, design: Design) -> np.ndarray | None:  # type: ignore[override]
        return None if self._margins(design.survey) else super().exclusive_rows(design)

    def pooled(self, design: Design) -> Design:
        return super().pooled(replace(design, rows=design.rows[self.bands(design.survey)[design.rows] >= 0]))

    def _intervals(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """Each row's interval's length, and the time since the last recorded interval ended, until this one does."""
        survey = design.survey
        rows = design.rows
        timed = np.ones(len(rows), bool)
        if margins := self._margins(survey):
            timed = ~margins[0][rows]
            survey = replace(
                survey, visits=survey.categories[: margins[1][~margins[0]].max() + 1], visit_index=margins[1]
            )
        lengths = np.ones(len(rows))
        steps = np.zeros(len(rows))
        lengths[timed] = Removal(self.times).lengths(survey, rows[timed], "times")
        sample = self.samples(design.survey, rows)[1][timed]
        interval = survey.visit_index[rows[timed]]
        new_sample = np.diff(sample, prepend=-1) > 0
        if not isinstance(self.times, str):
            ends = np.cumsum(self.times)[Removal(self.times).passes(survey, "times")[interval]]
        elif margins:
            return lengths, lengths * timed
        else:
            ends = _ends(survey, self.times, rows)
        steps[timed] = np.where(new_sample, ends, np.diff(ends, prepend=0))
        return lengths, steps

    def describe(self, design: Design) -> dict[str, np.ndarray]:
        lengths, steps = self._intervals(design)
        margins = self._margins(design.survey)
        columns = super().describe(design) | {"length": lengths, "step": steps}
        return columns | ({"is_band": margins[0][design.rows]} if margins else {})

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        records = Multinomial.records(self, design, unit, units)
        if "is_band" not in records.columns:
            return records
        total = records.total / 2
        orders = 2 * log_factorials(total) - log_factorials(records.count)
        return Records(records.count, total, unit, records.columns | {"log_orders": orders}, units)

    def log_cells(self, eta: Eta, records: Records) -> Float[Array, " rows"]:
        columns = records.columns
        first = first_rows(records)
        log_rate = log_hazard(eta["removal"])
        hazards = columns["step"] * jnp.exp(log_rate)
        running = jnp.cumsum(hazards)
        before = running - gather(running - hazards, first) - columns["length"] * jnp.exp(log_rate)
        in_interval = log_any(log_rate + jnp.log(columns["length"])) - jnp.maximum(before, 0)
        in_band = super().log_cells(eta, records)
        if "is_band" not in columns:
            return in_band + in_interval
        is_band = columns["is_band"]
        in_any_band = _log_sums(in_band, is_band, first)
        return jnp.where(is_band, in_band + _log_sums(in_interval, ~is_band, first), in_interval + in_any_band)

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        """Given how many were found, the two margins are independent multinomials."""
        if "is_band" not in records.columns:
            return super().thinning(eta, records)
        log_cells = self.log_cells(eta, records)
        log_found = _log_sums(log_cells, records.columns["is_band"], first_rows(records))
        log_miss = self.log_miss(eta, records, log_cells - float(np.log(2)))
        log_weight = records.columns["log_orders"] + records.count * log_cells - records.total * (log_miss + log_found)
        return records.sum(log_weight), records.sum(log_miss)

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if "is_band" not in records.columns:
            return super().sample(values, records, n, rng)
        chance = self.chances(values, records)
        is_band = records.columns["is_band"]
        rank = records.columns["rank"]
        first = np.arange(len(rank)) - rank
        by_band = share_out(n[records.unit], chance * is_band, rank, rng)
        # A little over 1 in all, so that rounding leaves no animal without an interval.
        given_found = chance * ~is_band / np.maximum(np.bincount(first, chance * ~is_band)[first], 1e-300) * (1 + 1e-12)
        return by_band + share_out(np.bincount(first, by_band).astype(np.int64)[first], given_found, rank, rng)

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        samples = len(self.samples(design.survey, design.rows)[0])
        duration = self._intervals(design)[1].sum() / samples
        return super().initial(design, detection) | {"removal": float(logit(-np.expm1(max(-2 / duration, -30))))}


def _ends(survey: Survey, column: str, rows: np.ndarray) -> np.ndarray:
    """When each row's interval ends. Time passes in the earlier ones whether or not they have counts."""
    sample = survey.site_index * len(survey.seasons) + survey.season_index
    own = survey.visit_index >= 0
    lengths = pd.Series(survey.frame[column].to_numpy(float, na_value=np.nan)[own])
    lengths = lengths.groupby([sample[own], survey.visit_index[own]]).max().dropna()
    wanted = lengths.index.get_indexer(pd.MultiIndex.from_arrays([sample[rows], survey.visit_index[rows]]))
    by_sample = lengths.groupby(level=0)
    if (gap := by_sample.cumcount().to_numpy()[wanted] < survey.visit_index[rows]).any():
        raise InputError(
            f"An interval before {survey.place(rows[gap.argmax()])} has no length in {column!r}. Give it a row with "
            "its length and an empty count, or number every site's intervals from 1."
        )
    return by_sample.cumsum().to_numpy()[wanted]


def _log_sums(log_terms: Array, chosen: Array, first: Array) -> Array:
    """For each row, the log of the sum over the `chosen` rows of its sample."""
    sums = add_by(jnp.where(chosen, jnp.exp(log_terms), 0), first, len(first))
    return jnp.log(jnp.maximum(gather(sums, first), jnp.finfo(sums.dtype).tiny))
