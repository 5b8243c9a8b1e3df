"""N given the counts, at coefficients that a test chooses."""

import numpy as np

from nmix_jax.inference.estimate import LAPLACE
from nmix_jax.inference.latent import Latent
from nmix_jax.inference.problem import Draws, Problem


def draw_of(design, coef):
    flat = np.concatenate([np.ravel(coef[name]) for name in design.predictors]).astype(float)
    return Draws(flat[None], np.empty((1, 0)), np.empty((1, 0)))


def latent_at(model, design, coef):
    at = draw_of(design, coef)
    return Latent(Problem.of(model, design), LAPLACE, at), at
