"""Detection or not, with no count: the model of Royle and Nichols (2003)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.kernels.detection import log_any, log_hazard
from nmix_jax.kernels.special import softplus
from nmix_jax.models.counts import Moments, Present
from nmix_jax.models.observations.base import Observation, Records
from nmix_jax.models.parameter import Eta, Values, expit


class Presence(Observation):
    """A visit records 1 if it finds any animal, which has probability 1 − (1 − p)ᴺ, and otherwise 0."""

    name = "presence"
    title = "presence-only"
    kind_of_record = "presence records"
    independent_counts = False
    independent_visits = True

    def checked(self, design: Design) -> Design:
        row = design.counts.argmax()
        if design.counts[row] > 1:
            raise InputError(
                f"observation='presence' needs counts of 0 or 1, and {design.survey.place(design.rows[row])} has "
                f"{design.counts[row]:.0f}. Use observation='binomial', or replace each count above 0 by 1. If it is "
                "a code for a visit not made, empty the cell."
            )
        return design

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        logit_p = eta["detection"]
        seen = records.count
        found = log_any(log_hazard(logit_p)[:, None] + records.at_rows(jnp.log(jnp.maximum(n, 1))))
        return records.sum(seen[:, None] * found) - n * records.sum((1 - seen) * softplus(logit_p))[:, None]

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.minimum(rng.binomial(n[records.unit], expit(values["detection"])), 1)

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        """Exact for N up to 1. Beyond that the mean levels off, and these serve only as a first guess."""
        p = jax.nn.sigmoid(eta["detection"])
        return p, p * jax.nn.sigmoid(-eta["detection"]), jnp.zeros_like(p)

    def marginal_moments(self, given_n: Sequence[np.ndarray], present: Present) -> Moments | None:
        return present.any_found(given_n[0])
