"""What a fit and a posterior have in common."""

import abc
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from nmix_jax.data.community import require_community, species_of, unstacked
from nmix_jax.data.design.levels import site_columns
from nmix_jax.data.doubts.extremes import outside_range
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.effects.flexibility import smooth_table
from nmix_jax.inference.region.cells import Area, By, grouped, grouping, totals_index
from nmix_jax.inference.region.total import regional_total
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fitted import by_count, pearson, variance_inflation
from nmix_jax.inference.results.latent import latent_index, total_index
from nmix_jax.inference.results.prediction import COLUMNS, Encoded, NewData, as_frame
from nmix_jax.inference.results.species import doubt_pooled_total, species_designs
from nmix_jax.inference.results.state import State
from nmix_jax.models.model import choose, whole_number

StateType = TypeVar("StateType", bound=State, covariant=True)


class Result(display.Printed, Generic[StateType]):
    """A model, with what a survey says of its parameters.

    Attributes:
        model: The model.
        survey: The survey that it was fitted to.
        fixed: The parameters that were held, on their natural scales.
        warnings: Each reason for doubt, in words.
        n_sites: The number of sites with counts.
    """

    def __init__(self, state: StateType, doubts: tuple[str, ...]) -> None:
        self._state = state
        self.model = state.problem.model
        self.survey = unstacked(state.design.survey)
        self.fixed = dict(state.problem.fixed)
        self.warnings = doubts
        self.n_sites = state.design.n_sites

    def simulate(self, *, seed: Seed = None) -> Survey:
        """A new survey from the fitted model, with the same sites, visits and covariates and new random effects."""
        return unstacked(self._state.replicate(generator(seed)).survey)

    def latent_draws(self, draws: int = 1000, *, seed: Seed = None) -> pd.DataFrame:
        """Joint draws of every N given the counts, a row for each draw and a column for each row of `latent()`.

        Each uses its own draw of the parameters, so any function of a row carries their uncertainty.
        """
        paths = self._state.paths(whole_number("draws", draws), generator(seed))[1]
        return pd.DataFrame(paths.reshape(len(paths), -1), columns=latent_index(self.model, self.survey), copy=False)

    def total(
        self, newdata: NewData = None, *, by: By = None, area: Area = None, pooled: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """The total N in each season: estimate, se, lower, upper and the `sites` included.

        By default it is over the survey's sites, given their counts, with the uncertainty of N and of the parameters.

        Args:
            newdata: The cells of a region instead, a row each, with the covariates. The estimate is the sum of their
                expected N, and its error also covers the scatter of N about that. `left_out` counts the rows with a
                missing covariate, and `extrapolated` is the share of the total in rows outside the surveyed range.
            by: One or more columns, for a total of each of their values.
            area: Each cell's area in the units of density, or a column of areas, for a model that has a density.
                Otherwise a cell is one plot, times any offset in the formula.
            pooled: Whether to add up the species of a community. By default each has its own total.
            level: The interval's coverage.
        """
        if newdata is not None:
            return regional_total(self._state, newdata, by, area, pooled, level)
        if area is not None:
            raise InputError("area= goes with newdata, whose cells it describes.")
        if by is not None and not self.model.independent_sites:
            raise InputError(
                f"In {type(self.model).__name__} the sites interact, so add up latent_draws() instead of by=."
            )
        names = grouping(self.survey, by, pooled)
        columns = site_columns(self._state.design.survey, names, "by")
        group, labels = grouped(columns, names)
        index = totals_index(labels, total_index(self.model, self.survey))
        table, sites = self._survey_total(group, level)
        if pooled:  # Each site was counted once for each species.
            doubt_pooled_total(self._state.design)
            species = np.unique([group, species_of(self._state.design.survey)], axis=1)[0]
            sites = np.ceil(sites / np.bincount(species).repeat(len(sites) // len(labels))).astype(int)
        return pd.DataFrame(table, index, COLUMNS).assign(sites=sites)

    @abc.abstractmethod
    def _survey_total(self, group: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The `COLUMNS` and the number of sites of each total, given the group of each site."""

    def species_coef(self, level: float = 0.95) -> pd.DataFrame:
        """Each species' own link-scale coefficients, on (species, parameter, term): estimate, se, lower and upper.

        Each is the community's coefficient, plus what the species' traits and its effect add. A parameter that is
        the same for all species is left out. The community's means and SDs are `summary` and `variance_components`.
        """
        tables = [
            pd.DataFrame(self._linear(name, encoded, level), index, COLUMNS)
            for name, index, encoded in species_designs(self._state.design)
        ]
        if not tables:
            raise InputError("No formula tells the species apart. Add a term such as (1 | species).")
        table = pd.concat(tables)
        return table.take(np.argsort(self.survey.species.get_indexer(table.index.get_level_values(0)), kind="stable"))

    @abc.abstractmethod
    def _linear(self, name: str, encoded: Encoded, level: float) -> np.ndarray:
        """The `COLUMNS` of a parameter at some rows, on its link scale."""

    def evidence(self) -> pd.Series:
        """What each species' abundance rests on: its "own counts"; "borrowed" from the others; or "never seen".

        It is borrowed if the species' own counts fit about as well with ten times the animals, harder to detect.
        A species is "not fitted" if none of its counts could be used.
        """
        require_community(self.survey)
        return self._state.evidence.copy()

    def extrapolated(self, newdata: NewData) -> pd.DataFrame:
        """For each numeric covariate of any formula, whether each row lies outside the range that was surveyed."""
        return outside_range(self._state.design.predictors.values(), as_frame(newdata))  # type: ignore[arg-type]

    def smooths(self) -> pd.DataFrame:
        """For each `s()`: its effective degrees of freedom `edf`, and the `most` that its knots allow. A line has 1."""
        return smooth_table(self._state.design, *self._state.spread_of_effects)

    def fitted(self) -> pd.Series:
        """The expected value of each count, over all N, at the estimates and the estimated random effects.

        There is one for each row of `survey.to_frame()`, which is NaN if that count was not used. A posterior's
        estimates are its means.
        """
        return by_count(self._state.design, self._state.marginal_moments.mean, "fitted")

    def residuals(self, kind: str = "raw") -> pd.Series:
        """Each count less its `fitted` value; for "pearson", divided by the count's standard deviation."""
        choose("kind of residual", kind, dict.fromkeys(["raw", "pearson"]))
        design = self._state.design
        mean, variance = self._state.marginal_moments
        values = design.counts - mean if kind == "raw" else pearson(design.counts, mean, variance)
        return by_count(design, values, "residual")

    def cell_probabilities(self) -> pd.Series:
        """The chance that an animal which is there to be found is in each count: in that visit, pass, band or history.

        The rows are those of `fitted`. For Poisson counts it is the number of events that one animal causes.
        """
        state = self._state
        return by_count(
            state.design, self.model.share_found(state.design, state.centre().values(state.problem, 0)), "p"
        )

    def variance_inflation(self) -> pd.Series:
        """How many times each slope's variance is raised by its correlation with its parameter's other slopes.

        A formula with no intercept has none.
        """
        index = self._state.problem.index
        return variance_inflation(pd.DataFrame(self._state.covariance, index, index))


def state_of(result: Result[StateType]) -> StateType:
    """The one way for other modules to see behind a result. It is a function so that users' objects do not show it."""
    return result._state
