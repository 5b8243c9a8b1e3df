"""The time until the first of a site's animals is found (Strebel and others 2021)."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.counts import Moments, Present
from nmix_jax.models.observations.arguments import number_or_column, one_of, positive_values
from nmix_jax.models.observations.base import Records, Responses, Thinning
from nmix_jax.models.parameter import LOG, Eta, Parameter, Values

RATE = Parameter("detection", LOG, "visit", role="detection", unit="per unit of time")
SHAPE = Parameter("shape", LOG, "visit", meaning="the Weibull shape")
DISTRIBUTIONS = {"exponential": (RATE,), "weibull": (RATE, SHAPE)}


class TimeToDetection(Thinning):
    """A visit records 1 and the time if it finds any animal before it ends, and otherwise 0.

    Each animal goes unfound until time t with probability exp(−(rt)ᵏ). `detection` is log r, and `shape` log k.

    Args:
        time: The column of times. Beside a count of 0 it is empty, or the visit's duration.
        duration: How long every visit lasts, in the same units, or the name of a column.
        distribution: "exponential", in which k is 1, or "weibull".
    """

    name = "time-to-detection"
    kind_of_record = "times to detection"
    independent_counts = False
    independent_visits = True
    binomial_counts = False
    time: str = eqx.field(static=True)
    duration: float | str = eqx.field(static=True)
    distribution: str = eqx.field(static=True)

    def __init__(
        self, time: str = "time", duration: float | str = "duration", distribution: str = "exponential"
    ) -> None:
        if not isinstance(time, str) or time == duration:
            raise InputError(f"time must be the name of the column of times, not {time!r}.")
        self.time = time
        self.duration = number_or_column("duration", duration)
        self.distribution = one_of("distribution", distribution, DISTRIBUTIONS)

    def arguments(self) -> dict[str, Any]:
        return {"time": self.time, "duration": self.duration, "distribution": self.distribution}

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{self.distribution} time-to-first"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return DISTRIBUTIONS[self.distribution]

    @property
    def responses(self) -> tuple[str, ...]:
        return (self.time,)

    def meaning_of(self, parameter: Parameter) -> object:
        return parameter, self.distribution

    def _times(self, survey: Survey, rows: np.ndarray) -> np.ndarray:
        """A planned survey, in which nothing has been found, need not have the column."""
        if not survey.counts[rows].any():
            return np.full(len(rows), np.nan)
        if self.time not in survey.covariates:
            raise unknown("column for time", self.time, survey.covariates)
        if survey.frame[self.time].dtype.kind not in "iuf":
            raise InputError(f"Column {self.time!r} must hold numbers: the time from the start of each visit.")
        return survey.frame[self.time].to_numpy(float, na_value=np.nan)[rows]

    def checked(self, design: Design) -> Design:
        survey = design.survey
        for predictor in design.predictors.values():
            if self.time in predictor.request.formula.columns(predictor.frame.columns.tolist()):
                raise predictor.request.formula.error(f"{self.time!r} is the response, so it cannot be a covariate.")
        counts = design.counts
        times = self._times(survey, design.rows)
        durations = positive_values("duration", self.duration, survey, design.rows)
        least = 0 if self.distribution == "exponential" else np.finfo(float).tiny
        faults = {
            "a count above 1. The count is 1 if any animal was found, and otherwise 0": counts > 1,
            "a time beyond the visit's duration": times > durations * (1 + 1e-9),
            "a detection with no time": (counts == 1) & np.isnan(times),
            "a time below 0, or a Weibull time of 0": (counts == 1) & (times < least),
            "a count of 0, yet a time before the visit's end. Empty one of them": (counts == 0) & (times < durations),
        }
        for fault, rows in faults.items():
            if rows.any():
                raise InputError(f"With times to detection, {survey.place(design.rows[rows.argmax()])} has {fault}.")
        return design

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        counts = super().records(design, unit, units).count
        durations = positive_values("duration", self.duration, design.survey, design.rows)
        waits = np.where(counts > 0, self._times(design.survey, design.rows), durations)
        columns = {"log_wait": np.log(np.maximum(waits, 1e-30)), "log_duration": np.log(durations)}
        return Records(counts, counts, unit, columns, units)

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        """The least of N times has density N h(t) exp(−N H(t)), where H is one animal's cumulative hazard."""
        log_wait = records.columns["log_wait"]
        log_cumulative = _log_cumulative(eta, log_wait)
        log_hazard = log_cumulative - log_wait + eta.get("shape", 0)
        return records.sum(records.count * log_hazard), -records.sum(jnp.exp(log_cumulative))

    def sample_responses(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> Responses:
        with np.errstate(divide="ignore"):
            log_cumulative = np.log(rng.exponential(size=len(records.unit)) / n[records.unit])
        log_time = log_cumulative / np.exp(values.get("shape", 0)) - values["detection"]
        found = log_time < records.columns["log_duration"]
        return Responses(found.astype(np.int64), {self.time: np.exp(np.where(found, log_time, np.nan))})

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.sample_responses(values, records, n, rng).counts

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        """Exact for N up to 1, as for `Presence`."""
        p = -jnp.expm1(-jnp.exp(_log_cumulative(eta, records.columns["log_duration"])))
        return p, p * (1 - p), jnp.zeros_like(p)

    def marginal_moments(self, given_n: Sequence[np.ndarray], present: Present) -> Moments | None:
        return present.any_found(given_n[0])

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        typical = positive_values("duration", self.duration, design.survey, design.rows).mean()
        return {"detection": float(np.log(-np.log1p(-detection) / typical)), "shape": 0.0}


def _log_cumulative(eta: Eta, log_time: Array) -> Array:
    """log (rt)ᵏ, capped where nothing could go unfound, so that it cannot overflow."""
    log_scaled = eta["detection"] + log_time
    return jnp.minimum(log_scaled * jnp.exp(eta["shape"]) if "shape" in eta else log_scaled, 60)
