"""What lies behind a `Fit` or a `Posterior`, for the package's own use. `state_of` gets it from the result."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import draw
from nmix_jax.inference.effects.summaries import conditional_variances
from nmix_jax.inference.effects.uncertainty import EffectUncertainty
from nmix_jax.inference.objective.joined import Coverage
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.borrowing import evidence
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.estimate import LAPLACE, Estimate, Quadrature
from nmix_jax.inference.results.latent import Latent
from nmix_jax.inference.results.plausible import pulled_in
from nmix_jax.inference.results.total import undetermined_sites
from nmix_jax.models.counts import Moments

Measure = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class State(abc.ABC):
    """A problem, and what was learnt about its parameters."""

    problem: Problem

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def quadrature(self) -> Quadrature:
        """It says which random effects are integrated out of N's distribution, rather than taken from a draw."""
        return LAPLACE

    @cached_property
    def latent(self) -> Latent:
        return Latent(self.problem, self.quadrature, self.centre())

    @cached_property
    def evidence(self) -> pd.Series:
        return evidence(self.problem, self.centre())

    @cached_property
    def marginal_moments(self) -> Moments:
        return self.problem.model.marginal_moments(self.design, self.centre().values(self.problem, 0))

    @property
    @abc.abstractmethod
    def covariance(self) -> np.ndarray:
        """That of the coefficients; NaN for any that the counts do not determine."""

    @property
    @abc.abstractmethod
    def spread_of_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The hyperparameters, and each effect's variance given the counts."""

    @abc.abstractmethod
    def centre(self) -> Draws:
        """The estimate, or the posterior mean, as one draw."""

    @abc.abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Draws of the parameters: from the posterior, or from the estimate's normal sampling distribution."""

    def replicate(self, rng: np.random.Generator) -> Design:
        """A design with new counts, and new random effects."""
        return replicate(self.problem, self.centre(), 0, rng)

    def paths(self, count: int, rng: np.random.Generator, measure: Measure = np.asarray) -> tuple[Draws, np.ndarray]:
        """Draws of the parameters, and of N at each, shaped (draws, sites, ...); or some `measure` of it."""
        draws = self.draws(count, rng)
        extreme = draws.representatives(self.problem, 0)
        for i in range(len(extreme.coefficients)):
            self.latent.cover(extreme.take([i]))
        paths = np.empty((count, *measure(np.zeros(self.latent.shape)).shape))
        with Progress("Drawing N", count, "draw") as progress:
            for i in range(count):
                n, draws.effects[i] = self.latent.draw(draws.take([i]), rng)
                paths[i] = measure(n)
                progress.advance()
        return draws, paths


@dataclass(frozen=True, eq=False)
class FitState(State):
    """`partial` marks one process's part of a distributed fit, which lacks the other processes' sites."""

    estimate: Estimate
    partial: bool = False

    @property
    def quadrature(self) -> Quadrature:
        return self.estimate.quadrature

    @cached_property
    def uncertainty(self) -> EffectUncertainty:
        return EffectUncertainty(self.problem, self.estimate)

    @cached_property
    def index(self) -> pd.MultiIndex:
        return self.problem.index

    @cached_property
    def errors(self) -> np.ndarray:
        """The coefficients' standard errors."""
        scale = np.ones(len(self.estimate.values))
        if self.estimate.flat.size:
            sd = np.concatenate([predictor.fitted()[0].std(0) for predictor in self.design.predictors.values()])
            scale = np.where(sd > 0, sd, 1)
        return self.estimate.standard_errors(np.eye(len(scale)), scale)

    @property
    def covariance(self) -> np.ndarray:
        root = np.where(np.isinf(self.errors)[:, None], np.nan, self.estimate.root)
        return root @ root.T

    @property
    def spread_of_effects(self) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate.mixed.hyperparameters, conditional_variances(self.design, self.estimate.mixed)

    def centre(self) -> Draws:
        return self.estimate.as_draw()

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        estimate = self.estimate
        if estimate.status in ("unbounded", "not_converged"):
            raise InputError(f"This fit is {estimate.status}, so it has no uncertainty to draw from. See its warnings.")
        noise = rng.normal(size=(count, estimate.root.shape[1]))
        if not self.partial:
            noise = pulled_in(self.problem, estimate, noise)
        mixed = estimate.mixed
        effects = mixed.effects + noise @ mixed.follow.T + self.uncertainty.noise(count, rng)
        return Draws(estimate.values + noise @ estimate.root.T, mixed.hyperparameters + noise @ mixed.root.T, effects)

    def paths(self, count: int, rng: np.random.Generator, measure: Measure = np.asarray) -> tuple[Draws, np.ndarray]:
        if self.estimate.status == "boundary":
            self.require_determined()
        return super().paths(count, rng, measure)

    def require_determined(self) -> None:
        """At a site whose abundance the counts leave open, N drawn from where the search stopped would look exact."""
        if (lost := undetermined_sites(self.problem, self.estimate)).any():
            raise InputError(
                f"The counts do not determine abundance at {lost.sum():,} of {len(lost):,} sites, such as "
                f"{self.design.survey.sites[lost.argmax()]}, so N cannot be drawn. See the fit's warnings."
            )


@dataclass(frozen=True, eq=False)
class PosteriorState(State):
    chains: Chains

    @cached_property
    def pointwise(self) -> np.ndarray:
        """The log-likelihoods, shaped (draws, real sites with counts), given any random effects."""
        coverage = Coverage(self.problem, self.centre().values(self.problem, 0))
        first = np.flatnonzero(np.diff(self.design.real_surveyed[1], prepend=-1))
        return np.add.reduceat(coverage.by_site(self.chains.draws)[:, self.design.surveyed], first, 1)

    @property
    def covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.chains.draws.coefficients.T))

    @property
    def spread_of_effects(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chains.draws.spread()

    def centre(self) -> Draws:
        return self.chains.draws.mean()

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        return self.chains.draws.take(np.resize(rng.permutation(len(self.chains.draws.coefficients)), count))

    def replicate(self, rng: np.random.Generator) -> Design:
        return replicate(self.problem, self.draws(1, rng), 0, rng)


def replicate(problem: Problem, draws: Draws, which: int, rng: np.random.Generator) -> Design:
    """The design with counts simulated at one of the draws, with new random effects but the same species."""
    coefficients = problem.coordinates.split(draws.coefficients[which])
    return draw(problem.model, problem.design, coefficients, draws.sources(problem, which, same_species=True), rng)
