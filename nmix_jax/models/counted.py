"""What the single-state models share: a mixture, an observation model and an optional bound on N."""

from typing import Any

import equinox as eqx
import numpy as np

from nmix_jax.data.design import Design
from nmix_jax.errors import InputError
from nmix_jax.models.mixtures import MIXTURES, Mixture
from nmix_jax.models.model import Model, choose, whole_number
from nmix_jax.models.observations import OBSERVATIONS
from nmix_jax.models.observations.base import Observation, Records
from nmix_jax.models.parameter import Quantity, Values


class CountedPopulation(Model):
    """A process that starts from a mixture and is seen through an observation model."""

    mixture: Mixture
    observation: Observation
    max_abundance: int | None = eqx.field(static=True)

    def _choose(self, mixture: str, observation: str | Observation, max_abundance: int | None) -> None:
        self.mixture = choose("mixture", mixture, MIXTURES)
        self.observation = choose("observation", observation, OBSERVATIONS, Observation)
        self.max_abundance = None if max_abundance is None else whole_number("max_abundance", max_abundance)

    def _described(self, process: str) -> str:
        bound = f", N at most {self.max_abundance:,}" if self.max_abundance else ""
        return f"{process}: {self.mixture.title} abundance, {self.observation.title} detection{bound}"

    def options(self) -> dict[str, Any]:
        named = OBSERVATIONS.get(self.observation.name) is self.observation
        return {
            "mixture": self.mixture.name,
            "observation": self.observation.name if named else self.observation,
            "max_abundance": self.max_abundance,
        }

    def quantities(self) -> dict[str, Quantity]:
        return {**super().quantities(), "abundance": self.mixture.expected()}

    def records(self, design: Design) -> Records:
        """The design's rows, as samples of the N of each site and, if N changes, each season."""
        seasons = len(design.survey.seasons) if self.latent_axes(design.survey) else 1
        unit = design.site * seasons + design.season * (seasons > 1)
        return self.observation.records(design, unit, len(design.survey.sites) * seasons)

    def proven(self, design: Design) -> np.ndarray:
        records = self.records(design)
        lowest = np.zeros(records.units)
        np.maximum.at(lowest, records.unit, records.total)
        return lowest

    def _check_bound(self, design: Design, records: Records) -> None:
        row = records.total.argmax()
        if self.max_abundance is not None and records.total[row] > self.max_abundance:
            raise InputError(
                f"max_abundance={self.max_abundance} is too small: the counts at site "
                f"{design.survey.sites[design.site[row]]} show that N is at least {records.total[row]:.0f}. "
                "Raise it, or leave it out to have no bound."
            )

    def _observe(self, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the design's counts, given N for every unit."""
        at_rows = {
            parameter.name: design.at_rows(parameter.name, values[parameter.name])
            for parameter in self.observation.parameters
        }
        return self.observation.sample(at_rows, self.records(design), n.ravel(), rng)

    def _first_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw every site's N from the mixture; 0 where its covariates are unknown."""
        n = np.zeros(len(design.survey.sites), np.int64)
        known = {p.name: values[p.name][design.described] for p in self.mixture.parameters}
        n[design.described] = self.mixture.sample(known, rng)
        return n
