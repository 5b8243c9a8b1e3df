"""What a fit and a posterior have in common."""

from typing import Generic, TypeVar

import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results import display
from nmix_jax.inference.results.latent import latent_index
from nmix_jax.inference.results.state import State
from nmix_jax.models.model import whole_number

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


def state_of(result: Result[StateType]) -> StateType:
    """The one way for other modules to see behind a result. It is a function so that users' objects do not show it."""
    return result._state
