"""Plots of a fit or a posterior. Each takes `ax=` and returns the matplotlib Axes that it drew on."""

from nmix_jax.output.plot.abundance import site_abundance, trajectory
from nmix_jax.output.plot.checks import frequencies, residuals, ridge
from nmix_jax.output.plot.covariates import effect
from nmix_jax.output.plot.detection import detection_function
from nmix_jax.output.plot.maps import site_map
from nmix_jax.output.plot.regions import grid_map
from nmix_jax.output.plot.species import caterpillar

__all__ = [
    "caterpillar",
    "detection_function",
    "effect",
    "frequencies",
    "grid_map",
    "residuals",
    "ridge",
    "site_abundance",
    "site_map",
    "trajectory",
]
