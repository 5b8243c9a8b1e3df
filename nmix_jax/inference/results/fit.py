"""The result of maximum likelihood."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from nmix_jax.errors import InputError
from nmix_jax.inference.effects.accuracy import integration_in_words
from nmix_jax.inference.effects.summaries import conditional_noise, effect_table, variance_components
from nmix_jax.inference.objective.coefficients import with_encodings
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results import display
from nmix_jax.inference.results.delta import predict_rows, total_abundance, typical_values, undetermined_sites
from nmix_jax.inference.results.estimate import Estimate, Quadrature, Status
from nmix_jax.inference.results.latent import latent_index
from nmix_jax.inference.results.plausible import pulled_in
from nmix_jax.inference.results.prediction import NewData, Rows, normal_quantile, tail
from nmix_jax.inference.results.result import Result


class Fit(Result):
    """A model fitted by maximum likelihood. Made by `fit`.

    Attributes:
        model: The model.
        survey: The survey that it was fitted to.
        fixed: The parameters that were held, on their natural scales.
        status: "converged"; "boundary", when a parameter is at its limit; "unbounded", when abundance has
            no finite estimate; or "not_converged".
        warnings: Each reason for doubt, in words.
        loglik: The maximised log-likelihood, with all constants.
        n_parameters: The number of parameters estimated.
        n_sites: The number of sites with counts: the sample size in `aicc` and `bic`.
        max_abundance: The largest N summed over, or None if the sum had no fixed bound.
        truncation_error: The log-likelihood lost to that bound.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        super().__init__(problem, estimate.doubts)
        self._estimate, self.loglik, self.n_parameters = estimate, float(estimate.loglik), estimate.free
        self.status: Status = estimate.status
        self.max_abundance, self.truncation_error = estimate.largest_n, estimate.truncation_error

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC corrected for few sites; infinite when there are too few."""
        k, spare = self.n_parameters, self.n_sites - self.n_parameters - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self.n_parameters * math.log(self.n_sites) - 2 * self.loglik

    @property
    def coef(self) -> pd.Series:
        """The link-scale coefficients, on (parameter, term)."""
        values = self._problem.reported(self._estimate.values)
        return with_encodings(pd.Series(values, self._index, name="estimate"), self._design)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, from the Hessian: 0 if fixed, infinite if the data say nothing."""
        return pd.Series(self._errors, self._index, name="se", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The coefficients' covariance matrix; NaN for those with infinite standard errors."""
        root = np.where(np.isinf(self._errors)[:, None], np.nan, self._estimate.root)
        return pd.DataFrame(root @ root.T, self._index, self._index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each coefficient: estimate, se, z, two-sided p, and the Wald interval's lower and upper."""
        estimate, se, reach = self.coef, self.se, normal_quantile(level)
        z = (estimate / se).where((se > 0) & np.isfinite(se))
        p = z.map(lambda value: math.erfc(abs(value) / math.sqrt(2)))
        lower, upper = estimate - reach * se, estimate + reach * se
        table = pd.DataFrame({"estimate": estimate, "se": se, "z": z, "p": p, "lower": lower, "upper": upper})
        return with_encodings(table, self._design)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects: estimate, se, lower and upper."""
        return variance_components(self._design, self._estimate.mixed, normal_quantile(level))

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The random effects given the counts, on (grouping, level, term). Their errors include the coefficients'."""
        return effect_table(self._design, self._estimate.mixed, normal_quantile(level))

    def predict(
        self, parameter: str, newdata: NewData = None, *, level: float = 0.95, effects: bool = True
    ) -> pd.DataFrame:
        """A parameter on its natural scale: estimate, se, lower and upper, by the delta method.

        Args:
            parameter: Such as "abundance", which is E[N] with any zero inflation included, or "detection".
            newdata: A table of the covariates in its formula. By default, the survey's own sites or visits.
            level: The interval's coverage. It is symmetric on the link scale.
            effects: Whether to add the random effects of the groups that the rows name. For a group that was not
                fitted, the estimate is the mean over its unknown effect, and the error and interval cover that effect.
                Without effects, the prediction is for a typical group, whose effect is 0.
        """
        rows = Rows(self.model, self._design, parameter, newdata, effects)
        return predict_rows(self._problem, self._estimate, rows, level)

    def latent(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, mode, lower and upper of N at each site (and season), given its counts.

        The coefficients are taken as known. A site with no counts gets the distribution that its covariates imply,
        over any random effects that were not estimated. One that lacks those covariates gets NaN.
        """
        outside, index = tail(level), latent_index(self.model, self.survey)
        lost = undetermined_sites(self._problem, self._estimate)
        table = np.full((4, len(lost), len(index) // len(lost)), np.nan)
        if not lost[self._design.described].all():
            table[0] = self._latent.means(self._centre()).reshape(len(lost), -1)
            table[1:] = self._latent.quantiles(self._centre(), outside).reshape(3, len(lost), -1)
        table[:, lost] = np.array([*[np.inf if self._estimate.infinite else np.nan] * 2, np.nan, np.inf])[:, None, None]
        return pd.DataFrame(table.reshape(4, -1).T, index, ["mean", "mode", "lower", "upper"])

    def total(self, *, level: float = 0.95) -> pd.DataFrame:
        """The total N over the sites in each season: estimate, se, lower, upper and the sites included.

        The uncertainty is that of N given the counts, plus that of the coefficients.
        """
        return total_abundance(self._problem, self._estimate, lambda: self._latent, level)

    @property
    def _quadrature(self) -> Quadrature:
        return self._estimate.quadrature

    def _centre(self) -> Draws:
        return Draws(
            self._estimate.values[None], self._estimate.mixed.numbers[None], self._estimate.mixed.effects[None]
        )

    def _draws(self, count: int, rng: np.random.Generator) -> Draws:
        if self.status in ("unbounded", "not_converged"):
            raise InputError(f"This fit is {self.status}, so it has no uncertainty to draw from. See its warnings.")
        estimate, mixed = self._estimate, self._estimate.mixed
        noise = rng.normal(size=(count, estimate.root.shape[1]))
        if self.n_sites == len(self._design.surveyed):  # One part of a distributed fit lacks the whole likelihood.
            noise = pulled_in(self._problem, estimate, noise)
        effects = mixed.effects + noise @ mixed.follow.T + conditional_noise(self._design, mixed, count, rng)
        return Draws(estimate.values + noise @ estimate.root.T, mixed.numbers + noise @ mixed.root.T, effects)

    def _paths(self, count: int, rng: np.random.Generator) -> tuple[Draws, np.ndarray]:
        if self.status == "boundary":
            self._require_determined()
        return super()._paths(count, rng)

    def _require_determined(self) -> None:
        """At a site whose abundance the counts leave open, N drawn from where the search stopped would look exact."""
        if (lost := undetermined_sites(self._problem, self._estimate)).any():
            raise InputError(
                f"The counts do not determine abundance at {lost.sum():,} of {len(lost):,} sites, such as "
                f"{self.survey.sites[lost.argmax()]}, so N cannot be drawn. See the fit's warnings."
            )

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return self._problem.index

    @cached_property
    def _errors(self) -> np.ndarray:
        scale = np.ones(len(self._estimate.values))
        if self._estimate.flat.size:
            spread = np.concatenate([p.fitted()[0].std(0) for p in self._design.predictors.values()])
            scale = np.where(spread > 0, spread, 1)
        return self._estimate.standard_errors(np.eye(len(scale)), scale)

    def _page(self) -> display.Page:
        figures = (
            f"Log-likelihood {self.loglik:.3f}, {self.n_parameters} parameters, AIC {self.aic:.2f}, "
            f"AICc {self.aicc:.2f}, BIC {self.bic:.2f}"
        )
        facts = [display.extent(self._design), f"Status: {self.status}", figures]
        if self.max_abundance is not None:
            facts.append(f"N summed up to {self.max_abundance:,}, losing {self.truncation_error:.1g} of log-likelihood")
        if self._design.effects:
            facts.append(integration_in_words(self._problem, self._estimate))
        tables = self.summary(), self.variance_components(), typical_values(self._problem, self._estimate)
        return display.page(self.model, facts, self.warnings, tables, self.fixed)
