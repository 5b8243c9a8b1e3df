"""Everything that is settled before a search or a sampler starts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.inference.drawing import Sources, sources_of
from nmix_jax.inference.objective.coordinates import AT_LIMIT, Coordinates, coefficient_index
from nmix_jax.models.model import Model
from nmix_jax.models.parameter import Parameter


class Problem(NamedTuple):
    """A model, its encoded survey, the coordinates to move in, and the parameters held fixed."""

    model: Model
    design: Design
    coordinates: Coordinates
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, model: Model, design: Design, fixed: Mapping[str, float] | None = None) -> "Problem":
        return cls(model, design, Coordinates.of(model, design, fixed), dict(fixed or {}))

    @property
    def index(self) -> pd.MultiIndex:  # type: ignore[override]
        """The (parameter, term) of each coefficient."""
        return coefficient_index(self.design)

    def reported(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients, with those fixed at a limit shown as infinite."""
        return np.where(np.abs(self.coordinates.shift) == AT_LIMIT, np.copysign(np.inf, coefficients), coefficients)

    def linear(self, coefficients: np.ndarray, effects: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Every parameter's link-scale values, from the coefficients and the effects, each laid end to end."""
        by_term = None if effects is None else self.design.covariance.split_effects(effects)
        return self.design.linear(self.coordinates.split(coefficients), by_term)

    def values(self, theta: np.ndarray, effects: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The same from a position in the coordinates."""
        return self.linear(self.coordinates.coefficients(theta[: self.coordinates.size]), effects)

    @property
    def abundances(self) -> list[Parameter]:
        """The parameters that make the number of animals infinite if they are."""
        return [parameter for parameter in self.model.parameters if parameter.animals and parameter.role != "ceiling"]

    def occupied(self, counts: np.ndarray) -> np.ndarray:
        """Whether any animal was counted at each site, for each set of counts. With none anywhere, every site is."""
        design = self.design
        seen = np.zeros((*counts.shape[:-1], len(design.survey.sites)), bool)
        starts = np.searchsorted(design.site, design.surveyed)
        seen[..., design.surveyed] = np.logical_or.reduceat(counts > 0, starts, -1)
        return seen | ~seen.any(-1, keepdims=True)

    def centre(self, name: str, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean row of a parameter's design matrix, and its mean offset, over each set of sites."""
        predictor = self.design.predictors[name]
        weights = sites[..., self.design.site_of(name)[predictor.used]]
        weights = weights | ~weights.any(-1, keepdims=True)
        shares = weights / weights.sum(-1, keepdims=True)
        matrix, offset = predictor.fitted()
        return shares @ matrix, shares @ offset


class Draws(NamedTuple):
    """Values of everything that is estimated, a row for each draw. See `JointCovariance` for the last two."""

    coefficients: np.ndarray
    hyperparameters: np.ndarray
    effects: np.ndarray

    def take(self, which: np.ndarray | list[int]) -> "Draws":
        return Draws(*(part[which] for part in self))

    def mean(self) -> "Draws":
        return Draws(*(part.mean(0, keepdims=True) for part in self))

    def values(self, problem: Problem, which: int) -> dict[str, np.ndarray]:
        return problem.linear(self.coefficients[which], self.effects[which])

    def factors(self, problem: Problem, which: int) -> Mapping[str, np.ndarray]:
        """The factor of each random term's covariance."""
        return problem.design.covariance.factors(self.hyperparameters[which])

    def sources(
        self, problem: Problem, which: int, design: Design | None = None, same_species: bool = False
    ) -> Sources:
        """What to simulate random effects from, in this or another design. A prior's draws have no effects to keep."""
        effects = problem.design.covariance.split_effects(self.effects[which]) if self.effects.size else {}
        return sources_of(design or problem.design, self.hyperparameters[which], problem.design, effects, same_species)

    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The hyperparameters' medians, and the variance of each effect that they do not account for."""
        if not self.effects.size:
            return self.hyperparameters[0], self.effects[0]
        given = np.column_stack([np.ones(len(self.effects)), self.hyperparameters])
        residuals = self.effects - given @ np.linalg.lstsq(given, self.effects)[0]
        return np.median(self.hyperparameters, 0), residuals.var(0)

    def components(self, problem: Problem) -> np.ndarray:
        """The random terms' scales and correlations."""
        return problem.design.covariance.natural(self.hyperparameters)

    def representatives(self, problem: Problem, count: int) -> "Draws":
        """The draws at both ends of each of up to 20 coordinates and each parameter's mean, and `count` others."""
        coordinates = problem.coordinates
        means = [self.coefficients[:, span] @ coordinates.centres[name][0] for name, span in coordinates.spans.items()]
        thetas = self.coefficients @ np.linalg.pinv(coordinates.basis).T[:, :20]
        table = np.column_stack([*means, thetas, self.hyperparameters])
        evenly = np.linspace(0, len(table) - 1, count).astype(int)
        return self.take(np.unique(np.concatenate([table.argmin(0), table.argmax(0), evenly])))
