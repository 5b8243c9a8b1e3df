"""Counts of events, such as photographs or calls, in which one animal can appear many times."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.special import log_factorial
from nmix_jax.models.mixtures import draw_poisson
from nmix_jax.models.moments import CountMoments
from nmix_jax.models.observations.base import REPEATED_COUNTS, Observation, Records
from nmix_jax.models.parameter import EVENTS, LOG, Eta, Parameter, Values

RATE = Parameter("detection", LOG, "visit", role="detection", unit=EVENTS)


class PoissonCounts(Observation):
    """count ~ Poisson(Nr), where r, `detection`, is the number of events that an animal causes on a visit."""

    name = "poisson"
    title = "Poisson"
    kind_of_record = REPEATED_COUNTS

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (RATE,)

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        rows = super().records(design, unit, units)
        return Records(rows.count, np.minimum(rows.count, 1), unit, {}, units)

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        count = records.count
        log_rate = eta["detection"]
        weight, events, rate = (
            records.sum(x)[:, None] for x in (count * log_rate - log_factorial(count), count, jnp.exp(log_rate))
        )
        return weight + events * jnp.log(jnp.maximum(n, 1)) - n * rate

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return draw_poisson(n[records.unit] * np.exp(values["detection"]), rng)

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        rate = jnp.exp(eta["detection"])
        return rate, rate, jnp.zeros_like(rate)

    def pooled(self, design: Design) -> Design:
        return design.with_counts(design.counts / _events_per_find(design))

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        return {"detection": float(np.log(detection * _events_per_find(design)))}


def _events_per_find(design: Design) -> float:
    """What to divide the counts by to bring r down to a half. Under a Poisson mixture, Var/mean is 1 + r."""
    moments = CountMoments.of(design.counts, design.site)
    return max(2 * ((moments.square - moments.mean**2) / max(moments.mean, 1e-9) - 1), 1)
