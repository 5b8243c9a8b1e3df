"""Pure JAX: arrays in, log-probabilities out. The names listed here are public."""

from nmix_jax.kernels.distributions import log_betabinomial, log_binomial, log_negbin, log_poisson
from nmix_jax.kernels.k_free import expand, log_series
from nmix_jax.kernels.summation import log_sum

__all__ = [
    "expand",
    "log_betabinomial",
    "log_binomial",
    "log_negbin",
    "log_poisson",
    "log_series",
    "log_sum",
]
