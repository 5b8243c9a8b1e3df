"""N given the counts, at coefficients that a test chooses."""

import numpy as np

from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.estimate import LAPLACE
from nmix_jax.inference.results.latent import Latent


def draw_of(design, coef):
    flat = np.concatenate([np.ravel(coef[name]) for name in design.predictors]).astype(float)
    return Draws(flat[None], np.empty((1, 0)), np.empty((1, 0)))


def latent_at(model, design, coef):
    at = draw_of(design, coef)
    return Latent(Problem.of(model, design), LAPLACE, at), at
