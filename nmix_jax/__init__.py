"""N-mixture models in JAX: abundance from repeated, imperfect counts."""

from nmix_jax import kernels
from nmix_jax.data.read import read_survey
from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.inference.example import example_survey
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.maximum_likelihood import fit
from nmix_jax.inference.pure import log_likelihood
from nmix_jax.inference.simulation import simulate
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.open.model import Open

__version__ = "0.1.0"

__all__ = [
    "Closed",
    "Fit",
    "FitWarning",
    "InputError",
    "Open",
    "Survey",
    "example_survey",
    "fit",
    "kernels",
    "log_likelihood",
    "read_survey",
    "simulate",
]
