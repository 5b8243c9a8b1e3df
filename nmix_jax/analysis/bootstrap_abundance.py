"""Draws of the true N, one for each replicate of a bootstrap."""

import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.mixed import conditional_noise
from nmix_jax.inference.problem import Draws
from nmix_jax.inference.progress import Progress
from nmix_jax.models.spatial.linked import LinkedPopulation


def given_the_counts(fit: Fit, replicates: Draws, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's mean of every N given the survey's own counts, and a draw given them at each replicate's estimates."""
    mean, rng = fit.latent()["mean"].to_numpy(), np.random.default_rng(0)
    noise = np.nan_to_num(conditional_noise(fit._design, fit._estimate.mixed, len(unbounded), rng))
    replicates = replicates._replace(effects=replicates.effects + noise)
    draws = np.full((len(unbounded), len(mean)), np.inf)
    with Progress("Drawing N", int((~unbounded).sum()), "draw") as progress:
        for i in np.flatnonzero(~unbounded):
            replicate = replicates.take([int(i)])
            fit._latent.cover(replicate)
            draws[i] = fit._latent.draw(replicate, rng).n.ravel()
            progress.advance()
    return mean, np.where(np.isnan(mean), np.nan, draws)


def from_the_model(fit: Fit, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Brintz, Madsen and Fuentes (2021): the mean of `count` simulations of every N at the estimates, and those."""
    model, design, rng = fit.model, fit._design, np.random.default_rng(0)
    if not isinstance(model, LinkedPopulation):
        raise InputError(f"given_counts=False is for Epidemic and Metapopulation fits, not {type(model).__name__}.")
    values = fit._centre().values(fit._problem, 0)
    draws = np.array([model.sample_abundance(design, values, rng) for _ in range(count)])
    known = np.where(model.estimable(design), draws, np.nan).reshape(count, -1)
    return known.mean(0), known
