"""N-mixture models in JAX: abundance from repeated, imperfect counts."""

from nmix_jax import kernels
from nmix_jax.analysis.closure import closure_test
from nmix_jax.analysis.information import fisher_information
from nmix_jax.analysis.predictive import posterior_check, prior_check
from nmix_jax.analysis.trends import forecast, growth_rates
from nmix_jax.data.distances import bin_distances
from nmix_jax.data.read import read_survey
from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.inference.example import example_survey
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.maximum_likelihood import fit
from nmix_jax.inference.posterior import Posterior
from nmix_jax.inference.pure import log_likelihood
from nmix_jax.inference.sampling import sample
from nmix_jax.inference.simulation import simulate
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.emigration.model import TemporaryEmigration
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.multistate.stages import StageStructured
from nmix_jax.models.multistate.states import Multistate
from nmix_jax.models.observations.cells import CellProbabilities
from nmix_jax.models.observations.distance import Distance
from nmix_jax.models.observations.removal import Removal
from nmix_jax.models.open.model import Open
from nmix_jax.models.spatial.epidemic import Epidemic
from nmix_jax.models.spatial.metapopulation import Metapopulation

__version__ = "0.1.0"

__all__ = [
    "GLMM",
    "CellProbabilities",
    "Closed",
    "Distance",
    "Epidemic",
    "Fit",
    "FitWarning",
    "InputError",
    "Metapopulation",
    "Multistate",
    "Open",
    "Posterior",
    "Removal",
    "StageStructured",
    "Survey",
    "TemporaryEmigration",
    "bin_distances",
    "closure_test",
    "example_survey",
    "fisher_information",
    "fit",
    "forecast",
    "growth_rates",
    "kernels",
    "log_likelihood",
    "posterior_check",
    "prior_check",
    "read_survey",
    "sample",
    "simulate",
]
