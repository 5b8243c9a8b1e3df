"""N-mixture models in JAX: abundance from repeated, imperfect counts."""

from nmix_jax import kernels
from nmix_jax.analysis.compare.average import model_average
from nmix_jax.analysis.compare.closure import closure_test
from nmix_jax.analysis.compare.criteria import compare
from nmix_jax.analysis.compare.cross_validate import cross_validate
from nmix_jax.analysis.compare.nested import likelihood_ratio_test
from nmix_jax.analysis.compare.select import forward_selection
from nmix_jax.analysis.compare.select_family import nmixture_vs_glmm
from nmix_jax.analysis.diagnose.checks import diagnose
from nmix_jax.analysis.diagnose.ridge_profile import ridge_profile
from nmix_jax.analysis.fisher_information import fisher_information
from nmix_jax.analysis.goodness_of_fit.assess import goodness_of_fit
from nmix_jax.analysis.goodness_of_fit.predictive import posterior_check, prior_check
from nmix_jax.analysis.goodness_of_fit.residuals import quantile_residuals
from nmix_jax.analysis.intervals.bootstrap import bootstrap
from nmix_jax.analysis.intervals.derived import derived_interval
from nmix_jax.analysis.intervals.profile_intervals import profile_intervals
from nmix_jax.analysis.power import power
from nmix_jax.analysis.trends import forecast, growth_rates
from nmix_jax.data.read.files import read_survey
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.distances import bin_distances
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.inference.example import example_survey
from nmix_jax.inference.objective.log_likelihood import log_likelihood
from nmix_jax.inference.optimise.fitting import fit
from nmix_jax.inference.optimise.many import fit_many
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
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
from nmix_jax.output import plot
from nmix_jax.output.reporting.report import report
from nmix_jax.output.storage import load, save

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
    "bootstrap",
    "closure_test",
    "compare",
    "cross_validate",
    "derived_interval",
    "diagnose",
    "example_survey",
    "fisher_information",
    "fit",
    "fit_many",
    "forecast",
    "forward_selection",
    "goodness_of_fit",
    "growth_rates",
    "kernels",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "model_average",
    "nmixture_vs_glmm",
    "plot",
    "posterior_check",
    "power",
    "prior_check",
    "profile_intervals",
    "quantile_residuals",
    "read_survey",
    "report",
    "ridge_profile",
    "sample",
    "save",
    "simulate",
]
