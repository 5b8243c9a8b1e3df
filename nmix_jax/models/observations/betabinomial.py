"""Repeated counts whose detection probability is drawn afresh at each visit."""

import jax
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.distributions import log_betabinomial, log_betabinomial_step
from nmix_jax.models.observations.base import DETECTION, REPEATED_COUNTS, Observation, Records
from nmix_jax.models.parameter import LOG, Eta, Parameter, Values, expit

PRECISION = Parameter("precision", LOG, "visit", at_limits=("", "binomial detection fits as well"))


class BetaBinomial(Observation):
    """count ~ Binomial(N, P), with P ~ Beta(ps, (1 − p)s), where s is `precision`."""

    name = "betabinomial"
    title = "beta-binomial"
    limit = "binomial"
    has_cheap_step = True
    kind_of_record = REPEATED_COUNTS

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION, PRECISION)

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        count, logit_p, log_precision = (x[:, None] for x in (records.count, eta["detection"], eta["precision"]))
        return records.sum(log_betabinomial(count, records.at_rows(n), logit_p, log_precision))

    def log_step(self, eta: Eta, records: Records, n: Float[Array, "units nodes"]) -> Float[Array, "units nodes"]:
        count, logit_p, log_precision = (x[:, None] for x in (records.count, eta["detection"], eta["precision"]))
        at_rows = records.at_rows(n[:, :1]) + np.arange(n.shape[1])  # Far quicker than to gather them all.
        return records.sum(log_betabinomial_step(count, at_rows, logit_p, log_precision))

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        precision = np.exp(values["precision"])
        logit_p = values["detection"]
        shapes = (np.maximum(precision * expit(sign * logit_p), 1e-300) for sign in (1, -1))
        return rng.binomial(n[records.unit], rng.beta(*shapes))

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        p, correlation = jax.nn.sigmoid(eta["detection"]), jax.nn.sigmoid(-eta["precision"])
        variance = p * jax.nn.sigmoid(-eta["detection"])
        return p, variance * (1 - correlation), variance * correlation

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        # A start at low detection is also a nearly binomial one: a second peak of the likelihood often lies there.
        return {**super().initial(design, detection), "precision": 2.0 if detection >= 0.5 else 5.0}
