"""Repeated counts: each visit finds each animal with probability p."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.special import softplus
from nmix_jax.models.observations.base import REPEATED_COUNTS, Records, Thinning
from nmix_jax.models.parameter import Eta, Values, expit


class Binomial(Thinning):
    """count ~ Binomial(N, p)."""

    name = "binomial"
    title = "binomial"
    kind_of_record = REPEATED_COUNTS

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        logit_p = eta["detection"]
        return records.sum(records.count * logit_p), -records.sum(softplus(logit_p))

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(n[records.unit], expit(values["detection"]))

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        p = jax.nn.sigmoid(eta["detection"])
        return p, p * jax.nn.sigmoid(-eta["detection"]), jnp.zeros_like(p)

    def exclusive_rows(self, design: Design) -> np.ndarray:
        return np.arange(len(design.rows))
