"""What the single-state models share: a mixture, an observation model and an optional bound on N."""

from collections.abc import Mapping
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from nmix_jax.data.design.design import Design
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.formula.syntax import quote
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.counts import BinomialCounts, CountsGivenN, Moments, Present
from nmix_jax.models.mixtures import MIXTURES, Mixture, Poisson
from nmix_jax.models.model import Model, choose, whole_number
from nmix_jax.models.observations import OBSERVATIONS
from nmix_jax.models.observations.base import Area, Observation, Records
from nmix_jax.models.observations.choosing import Choice, Formula, chosen, with_formulas
from nmix_jax.models.observations.varying import VISIT_SD
from nmix_jax.models.parameter import Quantity, Values

_given_n = quick_jit(lambda observation, eta, records: observation.count_moments(eta, records))
_RECORDS: WeakKeyDictionary[Design, tuple[Model, Records]] = WeakKeyDictionary()
"""The last that were made of each design. A check of fit simulates from one design hundreds of times."""


class CountedPopulation(Model):
    """A process that starts from a mixture and is seen through an observation model."""

    mixture: Mixture
    observation: Observation
    max_abundance: int | None = eqx.field(static=True)
    defined_by: ClassVar[Mapping[str, tuple[str, ...]]] = {"density": ("density_per",)}

    def _choose(self, mixture: str, observation: Choice, max_abundance: int | None) -> None:
        self.mixture = choose("mixture", mixture, MIXTURES)
        self.observation = chosen(observation)
        self.max_abundance = None if max_abundance is None else whole_number("max_abundance", max_abundance)

    def _checked(self, given: Mapping[str, Formula | None]) -> dict[str, str]:
        self.observation, texts = with_formulas(self.observation, given)
        # Every constructor passes its default for `detection`, which a complete count does not have.
        return super()._checked({name: text for name, text in texts.items() if (name, text) != ("detection", "~ 1")})

    def _described(self, process: str) -> str:
        bound = f", N at most {self.max_abundance:,}" if self.max_abundance else ""
        return f"{process}: {self.mixture.title} abundance, {self.observation.title} detection{bound}"

    @property
    def protocol(self) -> Observation:
        return self.observation

    def special_cases(self) -> dict[str, str]:
        return {"mixture": Poisson.name, "observation": self.observation.limit}

    def options(self) -> dict[str, Any]:
        named = OBSERVATIONS.get(self.observation.name) == self.observation
        return {
            "mixture": self.mixture.name,
            "observation": self.observation.name if named else self.observation,
            "max_abundance": self.max_abundance,
        }

    def quantities(self) -> dict[str, Quantity]:
        found = {**super().quantities(), "abundance": self.mixture.expected(), **self.observation.quantities()}
        area = self.observation.area
        animals = self.in_plot()
        if area is not None and area.column is None:
            found["density"] = Quantity(
                animals.parameters, animals.link, lambda x: animals.combine(x) - np.log(area.size)
            )
        elif area is not None and area.column is not None:
            found["density"] = animals._replace(held=((area.column, 1 / area.size),))
        return found

    def in_plot(self) -> Quantity:
        return self.mixture.expected()

    def design(self, survey: Survey) -> Design:
        survey = self.observation.prepared(survey)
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
                raise formula.error(
                    f"{area.column!r} is already an offset, as the size of the observation model's plot."
                )
        return {f.parameter: f"{f.text} + offset(log({area.size!r} * {quote(area.column)}))" for f in formulas}

    def records(self, design: Design) -> Records:
        """The design's rows, as samples of the N of each site and, if N changes, each season."""
        known = _RECORDS.get(design)
        if known is None or known[0] is not self:
            known = _RECORDS[design] = self, self._records(design)
        return known[1]

    def _records(self, design: Design) -> Records:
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

    def visit_values(self, design: Design, values: Values) -> dict[str, np.ndarray]:
        """What the observation model reads, for each row."""
        at_rows = {p.name: design.at_rows(p.name, values[p.name]) for p in self.observation.parameters}
        return at_rows | {VISIT_SD: values[VISIT_SD]} if VISIT_SD in values else at_rows

    def _moments_given_n(self, design: Design, values: Values) -> list[np.ndarray]:
        with jax.enable_x64(True):
            moments = _given_n(self.observation, self.visit_values(design, values), self.records(design))
        return list(map(np.asarray, moments))

    def share_found(self, design: Design, values: Values) -> np.ndarray:
        return self._moments_given_n(design, values)[0]

    def marginal_moments(self, design: Design, values: Values) -> Moments:
        exact = self.observation.marginal_moments(self._moments_given_n(design, values), self.present(design, values))
        return exact or super().marginal_moments(design, values)

    @property
    def abundance_moments(self) -> Partial | None:
        return None if self.has_steps else Partial(Mixture.moments, self.mixture)

    def present(self, design: Design, values: Values) -> Present:
        """The N that each row samples. By default it is simulated."""
        moments = Moments.simulated(lambda rng: self.sample_abundance(design, values, rng).ravel())
        return Present(*(moment[self.records(design).unit] for moment in moments))

    def counts_given(self, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator) -> CountsGivenN:
        return self._sampled_from(design, values, self.records(design), n.ravel(), rng)

    def _sampled_from(
        self, design: Design, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator
    ) -> CountsGivenN:
        if self.observation.binomial_counts:
            return BinomialCounts(n[records.unit], np.minimum(self.share_found(design, values), 1))
        at_rows = self.visit_values(design, values)
        return lambda: self.observation.sample(at_rows, records, n, rng)

    def _exposed(self, design: Design, values: Values, rng: np.random.Generator) -> tuple[Records, np.ndarray]:
        """The records as the observation model samples them, and a draw of the animals in each of their units."""
        return self.records(design), self.sample_abundance(design, values, rng).ravel()

    def sample(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self.observation.sample(self.visit_values(design, values), *self._exposed(design, values, rng), rng)

    def simulated(self, design: Design, values: Values, rng: np.random.Generator) -> Design:
        at_rows = self.visit_values(design, values)
        return design.with_counts(*self.observation.sample_responses(at_rows, *self._exposed(design, values, rng), rng))

    def _first_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw every site's N from the mixture; 0 where its covariates are unknown."""
        n = np.zeros(len(design.survey.sites), np.int64)
        known = {p.name: values[p.name][design.described] for p in self.mixture.parameters}
        n[design.described] = self.mixture.sample(known, rng)
        return n
