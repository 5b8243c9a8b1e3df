"""What a fit and a posterior have in common."""

import abc
from functools import cached_property

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results import display
from nmix_jax.inference.results.estimate import LAPLACE, Quadrature
from nmix_jax.inference.results.latent import Latent, latent_index
from nmix_jax.inference.simulation import Seed, draw, generator
from nmix_jax.models.model import whole_number


class Result(display.Printed):
    """Names with an underscore are for the rest of the package, not for users.

    Attributes:
        model: The model.
        survey: The survey that it was fitted to.
        fixed: The parameters that were held, on their natural scales.
        warnings: Each reason for doubt, in words.
        n_sites: The number of sites with counts.
    """

    def __init__(self, problem: Problem, doubts: tuple[str, ...]) -> None:
        self._problem, self._design = problem, problem.design
        self.model, self.survey, self.fixed = problem.model, problem.design.survey, dict(problem.fixed)
        self.warnings, self.n_sites = doubts, len(problem.design.surveyed)

    @abc.abstractmethod
    def _centre(self) -> Draws:
        """The estimate, or the posterior mean, as one draw."""

    @abc.abstractmethod
    def _draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Draws of the parameters: from the posterior, or from the estimate's normal sampling distribution."""

    def _replicate(self, rng: np.random.Generator) -> Design:
        """A design with new counts, and new random effects."""
        return replicate(self._problem, self._centre(), 0, rng)

    def simulate(self, *, seed: Seed = None) -> Survey:
        """A new survey from the fitted model, with the same sites, visits and covariates and new random effects."""
        return self._replicate(generator(seed)).survey

    def latent_draws(self, draws: int = 1000, *, seed: Seed = None) -> pd.DataFrame:
        """Joint draws of every N given the counts, a row for each draw and a column for each row of `latent()`.

        Each uses its own draw of the parameters, so any function of a row carries their uncertainty.
        """
        paths = self._paths(whole_number("draws", draws), generator(seed))[1]
        return pd.DataFrame(paths.reshape(len(paths), -1), columns=latent_index(self.model, self.survey), copy=False)

    def _paths(self, count: int, rng: np.random.Generator) -> tuple[Draws, np.ndarray]:
        """Draws of the parameters, and of N at each, shaped (draws, sites, ...)."""
        draws = self._draws(count, rng)
        extreme = draws.representatives(self._problem, 0)
        for i in range(len(extreme.coefficients)):
            self._latent.cover(extreme.take([i]))
        paths = np.empty((count, *self._latent.shape))
        with Progress("Drawing N", count, "draw") as progress:
            for i in range(count):
                paths[i], draws.effects[i] = self._latent.draw(draws.take([i]), rng)
                progress.advance()
        return draws, paths

    @property
    def _quadrature(self) -> Quadrature:
        """It says which random effects are integrated out of N's distribution, rather than taken from a draw."""
        return LAPLACE

    @cached_property
    def _latent(self) -> Latent:
        return Latent(self._problem, self._quadrature, self._centre())


def replicate(problem: Problem, draws: Draws, which: int, rng: np.random.Generator) -> Design:
    """The design with counts simulated at one of the draws, with new random effects."""
    factors = draws.factors(problem, which)
    return draw(problem.model, problem.design, problem.coordinates.split(draws.coefficients[which]), factors, rng)
