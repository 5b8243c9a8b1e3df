"""Observation models, one to a file, and the strings that stand for them."""

from nmix_jax.models.observations.base import Observation
from nmix_jax.models.observations.betabinomial import BetaBinomial
from nmix_jax.models.observations.binomial import Binomial

OBSERVATIONS: dict[str, Observation] = {option.name: option for option in (Binomial(), BetaBinomial())}
