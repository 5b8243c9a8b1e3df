"""What a fit and a posterior have in common."""

from typing import Generic, TypeVar

import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fitted import by_count, pearson, variance_inflation
from nmix_jax.inference.results.latent import latent_index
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
        self.survey = state.design.survey
        self.fixed = dict(state.problem.fixed)
        self.warnings = doubts
        self.n_sites = len(state.design.surveyed)

    def simulate(self, *, seed: Seed = None) -> Survey:
        """A new survey from the fitted model, with the same sites, visits and covariates and new random effects."""
        return self._state.replicate(generator(seed)).survey

    def latent_draws(self, draws: int = 1000, *, seed: Seed = None) -> pd.DataFrame:
        """Joint draws of every N given the counts, a row for each draw and a column for each row of `latent()`.

        Each uses its own draw of the parameters, so any function of a row carries their uncertainty.
        """
        paths = self._state.paths(whole_number("draws", draws), generator(seed))[1]
        return pd.DataFrame(paths.reshape(len(paths), -1), columns=latent_index(self.model, self.survey), copy=False)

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
