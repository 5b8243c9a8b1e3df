"""What the single-state models share: a mixture, an observation model and an optional bound on N."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.formula.syntax import quote
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.mixtures import MIXTURES, Mixture
from nmix_jax.models.model import Model, choose, whole_number
from nmix_jax.models.observations import OBSERVATIONS
from nmix_jax.models.observations.base import Area, Observation, Records
from nmix_jax.models.parameter import Quantity, Values


class CountedPopulation(Model):
    """A process that starts from a mixture and is seen through an observation model."""

    mixture: Mixture
    observation: Observation
    max_abundance: int | None = eqx.field(static=True)

    def _choose(self, mixture: str, observation: str | Observation, max_abundance: int | None) -> None:
        self.mixture = choose("mixture", mixture, MIXTURES)
        if isinstance(observation, str) and observation == "distance":
            raise InputError("Distance sampling needs its bands: pass observation=Distance([0, 25, 50], ...).")
        self.observation = choose("observation", observation, OBSERVATIONS, Observation)
        self.max_abundance = None if max_abundance is None else whole_number("max_abundance", max_abundance)

    def _checked(self, given: Mapping[str, str | None]) -> dict[str, str]:
        # Every constructor passes its default for `detection`, which a complete count does not have.
        return super()._checked({name: text for name, text in given.items() if (name, text) != ("detection", "~ 1")})

    def _described(self, process: str) -> str:
        bound = f", N at most {self.max_abundance:,}" if self.max_abundance else ""
        return f"{process}: {self.mixture.title} abundance, {self.observation.title} detection{bound}"

    def options(self) -> dict[str, Any]:
        named = OBSERVATIONS.get(self.observation.name) == self.observation
        return {
            "mixture": self.mixture.name,
            "observation": self.observation.name if named else self.observation,
            "max_abundance": self.max_abundance,
        }

    def quantities(self) -> dict[str, Quantity]:
        found = {**super().quantities(), "abundance": self.mixture.expected()}
        area, animals = self.observation.area, self.in_plot()
        if area is not None and area.column is None:
            found["density"] = Quantity(
                animals.parameters, animals.link, lambda x: animals.combine(x) - np.log(area.size)
            )
        elif area is not None and area.column is not None:
            found["density"] = animals._replace(held=((area.column, 1 / area.size),))
        return found

    def in_plot(self) -> Quantity:
        """The expected number of animals in a plot when it is surveyed."""
        return self.mixture.expected()

    def design(self, survey: Survey) -> Design:
        self.observation.check_survey(survey)
        area = self.observation.area
        scaled = self.replace(**self._scaled_by(area)) if area and area.column else self
        return self.observation.checked(Model.design(scaled, survey))

    def survey_doubts(self, design: Design) -> list[str]:
        return [*super().survey_doubts(design), *self.observation.survey_doubts(design)]

    def _scaled_by(self, area: Area) -> dict[str, Any]:
        """The formulas of the numbers of animals, with the area of each plot as their offset."""
        assert area.column is not None
        formulas = [parse_formula(self.formulas[p.name], p.name) for p in self.parameters if p.animals]
        for formula in formulas:
            if any(node.head == area.column for offset in formula.offsets for node in offset.walk()):
                raise formula.error(f"{area.column!r} is already an offset, as the observation model's length.")
        return {f.parameter: f"{f.text} + offset(log({area.size!r} * {quote(area.column)}))" for f in formulas}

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

    def sample_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self._first_abundance(design, values, rng)

    def sample(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self._observe(design, values, self.sample_abundance(design, values, rng), rng)

    def _first_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw every site's N from the mixture; 0 where its covariates are unknown."""
        n = np.zeros(len(design.survey.sites), np.int64)
        known = {p.name: values[p.name][design.described] for p in self.mixture.parameters}
        n[design.described] = self.mixture.sample(known, rng)
        return n
