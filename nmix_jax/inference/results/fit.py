"""The result of maximum likelihood."""

import math

import numpy as np
import pandas as pd

from nmix_jax.inference.effects.accuracy import integration_in_words
from nmix_jax.inference.effects.summaries import effect_table, variance_components
from nmix_jax.inference.objective.coefficients import with_encodings
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results import display
from nmix_jax.inference.results.delta import interval, predict_rows, typical_values
from nmix_jax.inference.results.estimate import Estimate, Status
from nmix_jax.inference.results.latent import latent_index
from nmix_jax.inference.results.prediction import Encoded, NewData, Rows, normal_quantile, tail
from nmix_jax.inference.results.result import Result
from nmix_jax.inference.results.state import FitState
from nmix_jax.inference.results.total import total_abundance, undetermined_sites
from nmix_jax.models.parameter import IDENTITY, Quantity


class Fit(Result[FitState]):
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

    def __init__(self, problem: Problem, estimate: Estimate, all_sites: int | None = None) -> None:
        own_sites = problem.design.n_sites
        super().__init__(FitState(problem, estimate, partial=all_sites not in (None, own_sites)), estimate.doubts)
        self.n_sites = all_sites or own_sites
        self.loglik = float(estimate.loglik)
        self.n_parameters = estimate.free
        self.status: Status = estimate.status
        self.max_abundance = estimate.largest_n
        self.truncation_error = estimate.truncation_error

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC corrected for few sites; infinite when there are too few."""
        k = self.n_parameters
        spare = self.n_sites - self.n_parameters - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self.n_parameters * math.log(self.n_sites) - 2 * self.loglik

    @property
    def coef(self) -> pd.Series:
        """The link-scale coefficients, on (parameter, term)."""
        values = self._state.problem.reported(self._state.estimate.values)
        return with_encodings(pd.Series(values, self._state.index, name="estimate"), self._state.design)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, from the Hessian: 0 if fixed, infinite if the data say nothing."""
        return pd.Series(self._state.errors, self._state.index, name="se", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The coefficients' covariance matrix; NaN for those with infinite standard errors."""
        return pd.DataFrame(self._state.covariance, self._state.index, self._state.index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each coefficient: estimate, se, z, two-sided p, and the Wald interval's lower and upper."""
        estimate = self.coef
        se = self.se
        reach = normal_quantile(level)
        z = (estimate / se).where((se > 0) & np.isfinite(se))
        p = z.map(lambda value: math.erfc(abs(value) / math.sqrt(2)))
        lower = estimate - reach * se
        upper = estimate + reach * se
        table = pd.DataFrame({"estimate": estimate, "se": se, "z": z, "p": p, "lower": lower, "upper": upper})
        return with_encodings(table, self._state.design)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects: estimate, se, lower and upper."""
        return variance_components(self._state.design, self._state.estimate.mixed, normal_quantile(level))

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The random effects given the counts, on (grouping, level, term). Their errors include the coefficients'."""
        return effect_table(self._state.design, self._state.estimate.mixed, normal_quantile(level))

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
                Without effects, the prediction is for a typical group, whose effect is 0. In a community,
                rows that name no `species` are predicted for each.
        """
        rows = Rows(self.model, self._state.design, parameter, newdata, effects)
        return predict_rows(self._state.problem, self._state.estimate, rows, level)

    def latent(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, mode, lower and upper of N at each site (and season), given its counts.

        The coefficients are taken as known. A site with no counts gets the distribution that its covariates imply,
        over any random effects that were not estimated. One that lacks those covariates gets NaN.
        """
        outside = tail(level)
        index = latent_index(self.model, self.survey)
        lost = undetermined_sites(self._state.problem, self._state.estimate)
        table = np.full((4, len(lost), len(index) // len(lost)), np.nan)
        if not lost[self._state.design.described].all():
            table[0] = self._state.latent.means(self._state.centre()).reshape(len(lost), -1)
            table[1:] = self._state.latent.quantiles(self._state.centre(), outside).reshape(3, len(lost), -1)
        table[:, lost] = np.array([*[np.inf if self._state.estimate.infinite else np.nan] * 2, np.nan, np.inf])[
            :, None, None
        ]
        return pd.DataFrame(table.reshape(4, -1).T, index, ["mean", "mode", "lower", "upper"])

    def _survey_total(self, group: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        return total_abundance(self._state.uncertainty, lambda: self._state.latent, group, level)

    def _linear(self, name: str, encoded: Encoded, level: float) -> np.ndarray:
        quantity = Quantity((name,), IDENTITY, lambda values: values[name], is_parameter=True)
        return interval(self._state.problem, self._state.estimate, quantity, {name: encoded}, normal_quantile(level))

    def _page(self) -> display.Page:
        figures = (
            f"Log-likelihood {self.loglik:.3f}, {self.n_parameters} parameters, AIC {self.aic:.2f}, "
            f"AICc {self.aicc:.2f}, BIC {self.bic:.2f}"
        )
        facts = [display.extent(self._state.design), f"Status: {self.status}", figures]
        if self.max_abundance is not None:
            facts.append(f"N summed up to {self.max_abundance:,}, losing {self.truncation_error:.1g} of log-likelihood")
        if self._state.design.effects:
            facts.append(integration_in_words(self._state.problem, self._state.estimate))
        tables = self.summary(), self.variance_components(), typical_values(self._state.problem, self._state.estimate)
        return display.page(self.model, facts, self.warnings, tables, self.fixed, self.smooths())
