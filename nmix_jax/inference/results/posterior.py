"""The result of Bayesian inference."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.inference.effects.summaries import component_index, effect_index
from nmix_jax.inference.objective.coefficients import with_encodings
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results import display
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.latent import latent_index, sum_by
from nmix_jax.inference.results.prediction import COLUMNS, Encoded, NewData, Rows, summarise, tail
from nmix_jax.inference.results.result import Result
from nmix_jax.inference.results.state import PosteriorState

_MOST_PATHS = 1000
_MOST_VALUES = 2 * 10**8
_SAMPLERS = {
    "nuts": "NUTS",
    "emulated": "NUTS on an emulator, each draw accepted by the exact likelihood",
    "variational": "Variational approximation",
}


def _even_normals(count: int, seed: int) -> np.ndarray:
    """The standard normal's evenly spaced quantiles, shuffled."""
    from scipy.special import ndtri

    return np.random.default_rng(seed).permutation(ndtri((np.arange(count) + 0.5) / count))


class Posterior(Result[PosteriorState]):
    """Draws from a model's posterior. Made by `sample`. Estimates are means, and `se` standard deviations.

    Attributes:
        model: The model.
        survey: The survey that it was fitted to.
        fixed: The parameters that were held, on their natural scales.
        warnings: Each reason for doubt, in words.
        n_sites: The number of sites with counts.
        divergences: How many draws diverged.
        sampler: The one that really ran: "nuts", "emulated" or "variational".
    """

    def __init__(self, problem: Problem, chains: Chains) -> None:
        super().__init__(PosteriorState(problem, chains), chains.doubts)
        self.divergences = int(np.sum(chains.statistics.get("diverging", 0)))
        self.sampler = chains.sampler

    @property
    def coef(self) -> pd.Series:
        """The posterior means of the link-scale coefficients, on (parameter, term)."""
        return self.summary()["estimate"]

    @property
    def se(self) -> pd.Series:
        """Their posterior standard deviations."""
        return self.summary()["se"]

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients, a row for each (chain, draw)."""
        index = pd.MultiIndex.from_product([range(n) for n in self._state.chains.shape], names=["chain", "draw"])
        values = self._state.problem.reported(self._state.chains.draws.coefficients)
        return with_encodings(pd.DataFrame(values, index, self._state.problem.index), self._state.design)

    @property
    def priors(self) -> pd.Series:
        """The prior of each (parameter, term), in words."""
        return pd.Series(self._state.chains.priors, name="prior").rename_axis(["parameter", "term"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each coefficient: estimate, se, the central interval's lower and upper, r_hat and the bulk ess."""
        values = self._state.chains.draws.coefficients
        fixed = ~self._state.problem.coordinates.basis.any(1)
        table = summarise(values.T, level)
        table[fixed] = self._state.problem.reported(values[0])[fixed, None]
        table[fixed, 1] = 0
        summary = self._with_mixing(pd.DataFrame(table, self._state.problem.index, COLUMNS), slice(len(table)))
        return with_encodings(summary, self._state.design)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects, as in `summary`."""
        components = self._state.chains.draws.components(self._state.problem)
        table = pd.DataFrame(summarise(components.T, level), component_index(self._state.design), COLUMNS)
        return self._with_mixing(table, slice(len(self._state.problem.index), None))

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The random effects, on (grouping, level, term)."""
        table = summarise(self._state.chains.draws.effects.T, level)
        return pd.DataFrame(table, effect_index(self._state.design), COLUMNS)

    def _with_mixing(self, table: pd.DataFrame, part: slice) -> pd.DataFrame:
        return table.assign(r_hat=self._state.chains.r_hat[part], ess=self._state.chains.ess[part])

    def predict(
        self, parameter: str, newdata: NewData = None, *, level: float = 0.95, effects: bool = True
    ) -> pd.DataFrame:
        """A parameter on its natural scale: estimate, se, lower and upper. The arguments are as for a `Fit`."""
        rows = Rows(self.model, self._state.design, parameter, newdata, effects)
        draws = self._state.chains.draws
        count = len(draws.coefficients)
        covariance = self._state.design.covariance
        coefficients = self._state.problem.coordinates.split(draws.coefficients.T)
        by_term = covariance.split_effects(draws.effects)
        noise = {name: _even_normals(count, seed) for seed, name in enumerate(rows.quantity.parameters)}
        hyperparameters = covariance.split_hyperparameters(draws.hyperparameters)
        table = np.empty((len(rows.index), 4))
        for part, encoded in rows.chunks(max(2**21 // count, 1)):
            values = {}
            for name, own in encoded.items():
                linear, variance = own.at_draws(coefficients[name].T, hyperparameters, by_term)
                values[name] = (linear + np.sqrt(variance) * noise[name][:, None] if np.any(variance) else linear).T
            table[part] = summarise(rows.quantity.link.invert(rows.quantity.combine(values)), level)
        return pd.DataFrame(table, rows.index, COLUMNS, copy=False)

    def latent(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, mode, lower and upper of N at each site (and season), from joint draws."""
        ordered = np.sort(self._abundance.reshape(len(self._abundance), -1), 0)
        position = np.arange(len(ordered))[:, None]
        run = position - np.maximum.accumulate(np.where(np.diff(ordered, axis=0, prepend=-1) != 0, position, 0))
        mode = np.take_along_axis(ordered, run.argmax(0)[None], 0)[0]
        lower, upper = (ordered[int(np.ceil(share * len(ordered))) - 1] for share in (tail(level), 1 - tail(level)))
        table = {"mean": ordered.mean(0), "mode": mode, "lower": lower, "upper": upper}
        return pd.DataFrame(table, latent_index(self.model, self.survey))

    def _survey_total(self, group: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        paths = self._abundance.reshape(*self._abundance.shape[:2], -1)
        sites = sum_by(group, np.isfinite(paths[0])).ravel().astype(int)
        totals = np.array([sum_by(group, n).ravel() for n in paths])
        return summarise(np.where(sites > 0, totals, np.nan).T, level), sites

    def _linear(self, name: str, encoded: Encoded, level: float) -> np.ndarray:
        draws = self._state.chains.draws
        covariance = self._state.design.covariance
        linear, variance = encoded.at_draws(
            self._state.problem.coordinates.split(draws.coefficients.T)[name].T,
            covariance.split_hyperparameters(draws.hyperparameters),
            covariance.split_effects(draws.effects),
        )
        return summarise((linear + np.sqrt(variance) * _even_normals(len(linear), 0)[:, None]).T, level)

    def to_arviz(self, *, predictive: bool = False) -> Any:
        """The draws for ArviZ, with labelled coordinates and each surveyed site's log-likelihood.

        With `predictive`, also a replicate of every count for each draw.
        """
        from nmix_jax.inference.bayes.export import export

        return export(self._state.problem, self._state.chains, self._state.pointwise, predictive)

    @cached_property
    def _abundance(self) -> np.ndarray:
        count = int(np.clip(_MOST_VALUES // np.prod(self._state.latent.shape), 100, _MOST_PATHS))
        return self._state.paths(count, np.random.default_rng(0))[1]

    def _typical_values(self) -> pd.DataFrame:
        """Each parameter on its natural scale, at the mean of each column of its design matrix."""
        coordinates = self._state.problem.coordinates
        coefficients = coordinates.split(self._state.chains.draws.coefficients.T)
        means = {name: (row @ coefficients[name] + offset)[None] for name, (row, offset) in coordinates.centres.items()}
        quantities = self.model.quantities()
        table = [summarise(quantities[name].link.invert(quantities[name].combine(means)), 0.95)[0] for name in means]
        return pd.DataFrame(table, list(means), COLUMNS)

    def _page(self) -> display.Page:
        chains, draws = self._state.chains.shape
        sampler = _SAMPLERS[self.sampler]
        how = f"{sampler}: {chains * draws:,} draws"
        if self._state.chains.statistics:
            noun = "chains" if chains > 1 else "chain"
            how = f"{sampler}: {chains} {noun} of {draws:,} draws, {self.divergences} divergent"
        facts = [display.extent(self._state.design), how]
        tables = [self.summary(), self.variance_components(), self._typical_values()]
        tables = [table.rename(columns={"se": "sd"}) for table in tables]
        page = display.page(self.model, facts, self.warnings, tables, self.fixed, self.smooths())
        page.sections.append(display.section("Priors", self.priors.to_frame()))
        return page
