"""Draws of the true N, one for each replicate of a bootstrap."""

from dataclasses import replace

import jax
import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.effects.integral import Integral
from nmix_jax.inference.effects.uncertainty import EffectUncertainty
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.optimise.maximum_likelihood import position_of
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.truncation import Tolerance


def with_effects(fit: Fit, coefficients: np.ndarray, hyperparameters: np.ndarray, unbounded: np.ndarray) -> Draws:
    """Each replicate's estimates, with a draw of the survey's own random effects given those and its counts.

    A replicate's own effects belong to new groups. Nor will the fit's do: the counts pin down the intercept plus an
    effect, so when the one moves the other moves back.
    """
    state = state_of(fit)
    problem = state.problem
    mixed = state.estimate.mixed
    rng = np.random.default_rng(1)
    effects = np.tile(mixed.effects, (len(coefficients), 1))
    if mixed.effects.size:
        with jax.enable_x64(True):
            integral = Integral(problem, position_of(problem, state.estimate), state.estimate.quadrature)
            for i in np.flatnonzero(~unbounded):
                position = np.append(problem.coordinates.position(coefficients[i]), hyperparameters[i])
                accurate(integral, integral(position, False), Tolerance.SEARCH)
                own = integral.with_effects(mixed._replace(hyperparameters=hyperparameters[i]), position)
                replicate = replace(state.estimate, values=coefficients[i], mixed=own)
                effects[i] = own.effects + EffectUncertainty(problem, replicate, (integral, position)).noise(1, rng)[0]
    return Draws(coefficients, hyperparameters, effects)


def given_the_counts(fit: Fit, replicates: Draws, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's mean of every N given the survey's own counts, and a draw given them at each replicate's estimates."""
    mean = fit.latent()["mean"].to_numpy()
    rng = np.random.default_rng(0)
    draws = np.full((len(unbounded), len(mean)), np.inf)
    state = state_of(fit)
    with Progress("Drawing N", int((~unbounded).sum()), "draw") as progress:
        for i in np.flatnonzero(~unbounded):
            replicate = replicates.take([int(i)])
            state.latent.cover(replicate)
            draws[i] = state.latent.draw(replicate, rng).n.ravel()
            progress.advance()
    return mean, np.where(np.isnan(mean), np.nan, draws)


def from_the_model(fit: Fit, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Brintz, Madsen and Fuentes (2021): the mean of `count` simulations of every N at the estimates, and those."""
    state = state_of(fit)
    model = fit.model
    design = state.design
    rng = np.random.default_rng(0)
    if model.independent_sites:
        raise InputError(f"given_counts=False is for Epidemic and Metapopulation fits, not {type(model).__name__}.")
    values = state.centre().values(state.problem, 0)
    draws = np.array([model.sample_abundance(design, values, rng) for _ in range(count)])
    known = np.where(model.estimable(design), draws, np.nan).reshape(count, -1)
    return known.mean(0), known
