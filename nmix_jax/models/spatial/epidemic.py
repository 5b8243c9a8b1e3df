"""The spatial model of disease cases of Brintz, Madsen and Fuentes (2021)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.neighbours import Neighbours
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import show
from nmix_jax.errors import InputError
from nmix_jax.models.blocks import Block, runs
from nmix_jax.models.gaussian.epidemic import Cases
from nmix_jax.models.gaussian.single_state import SMALL_COUNT
from nmix_jax.models.mixtures import draw_poisson
from nmix_jax.models.model import Model, Plan, step_values
from nmix_jax.models.moments import seasonal_change
from nmix_jax.models.parameter import LOG, LOGIT, Parameter, Quantity, Values, expit, logit
from nmix_jax.models.spatial.linked import LinkedPopulation, column_name, column_values

_PARAMETERS = (
    Parameter("prevalence", LOG, "start", animals=True, role="abundance"),
    Parameter("survival", LOGIT, "step", at_limits=("no case seems to outlast its season", "no case seems to end")),
    Parameter("transmission", LOG, "step", at_limits=("no new case seems to arise", "")),
    Parameter("detection", LOGIT, "visit", at_limits=("", "no case seems ever to be missed"), role="detection"),
)
_MOST_TERMS = 2**27  # Of sites² × seasons. A fit this large holds a few numbers for each.


class Epidemic(LinkedPopulation):
    """Cases that persist, and spread by the prevalence in each region's neighbourhood. For large counts.

    Args:
        prevalence: The formula for the log of the first season's cases per person.
        detection: The formula for the logit of the probability that a case is counted.
        neighbours: A table of undirected site pairs, or a dense or sparse matrix whose entry [i, j] is the weight
            of region j in the neighbourhood of region i.
        population: The survey's column of people at risk, which may change by season.
        include_self: Whether a region is in its own neighbourhood, with weight 1 unless `neighbours` gives another.
        **formulas: For `survival`, the logit of a case lasting a step, and `transmission`, the log of the new
            cases for each case in the neighbourhood. A season's covariates drive the step out of it.
    """

    neighbours: Neighbours = eqx.field(static=True)
    population: str = eqx.field(static=True)
    include_self: bool = eqx.field(static=True)
    individuals = "cases"
    is_density = True
    defined_by: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "prevalence": ("population",),
        "transmission": ("include_self", "population"),
    }

    def __init__(
        self,
        prevalence: str = "~ 1",
        detection: str = "~ 1",
        *,
        neighbours: Any = None,
        population: str = "population",
        include_self: bool = True,
        **formulas: str | None,
    ) -> None:
        if not isinstance(include_self, bool | np.bool_):
            raise InputError(f"include_self must be True or False, not {include_self!r}.")
        self._choose("poisson", "binomial", None)
        self.neighbours = Neighbours.of(neighbours)
        self.include_self = bool(include_self)
        self.population = column_name("population", population)
        self.formulas = self._checked({"prevalence": prevalence, "detection": detection, **formulas})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _PARAMETERS

    @property
    def title(self) -> str:
        sources = "" if self.include_self else ", spread from neighbours only"
        return f"Epidemic N-mixture model (Gaussian likelihood{sources}): Poisson cases, binomial detection"

    @property
    def held_in_forecasts(self) -> tuple[str, ...]:
        return (self.population,)

    def options(self) -> dict[str, Any]:
        return {"neighbours": self.neighbours.saved(), "population": self.population, "include_self": self.include_self}

    def quantities(self) -> dict[str, Quantity]:
        return Model.quantities(self)

    def in_plot(self) -> None:  # type: ignore[override]
        return None

    def design(self, survey: Survey) -> Design:
        design = super().design(survey)
        self.neighbours.links(survey.sites)
        self._people(survey)
        return design

    def initial(self, design: Design) -> list[dict[str, float]]:
        rates = (design.counts + 0.5) / self._people(design.survey)[design.season, design.site]
        growth = seasonal_change(design.counts, design.site, design.season)[0]
        first = rates[design.season == design.season.min()].mean()
        survival = 0.5 * min(growth, 1)
        steps = {"survival": float(logit(survival)), "transmission": np.log(growth - survival)}
        return [{"prevalence": np.log(first / p), "detection": float(logit(p)), **steps} for p in (0.6, 0.2)]

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        sites, seasons = len(design.survey.sites), len(design.survey.seasons)
        if sites**2 * seasons > _MOST_TERMS:
            raise InputError(
                f"Epidemic holds the covariance of every two regions in every season, and {sites:,} regions over "
                f"{seasons:,} seasons would not fit in memory. The limit for that many seasons is "
                f"{int(np.sqrt(_MOST_TERMS / seasons)):,} regions: merge regions, or fit separate areas."
            )
        ((_, members, rows, records),) = runs(design, self.records(design), np.arange(sites), None)
        complete = len(np.unique(records.unit)) == records.units
        proven = self.proven(design).reshape(sites, seasons)
        cases = Cases(records, self._neighbourhood(design.survey), self._people(design.survey), proven, complete)
        return [Block(cases, members, rows)]

    def sample_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        neighbourhood = self._neighbourhood(design.survey)
        people = self._people(design.survey)
        n = [draw_poisson(np.exp(values["prevalence"]) * people[0], rng)]
        for season, population in enumerate(people[:-1]):
            n.append(_step(neighbourhood, population, step_values(design, values, season), n[-1], rng))
        return np.column_stack(n)

    def advance(self, design: Design, rates: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A step beyond the survey, with its last season's populations."""
        return _step(self._neighbourhood(design.survey), self._people(design.survey)[-1], rates, n, rng)

    def doubts(self, design: Design, values: Values) -> list[str]:
        doubts = []
        typical = design.counts.mean()
        if typical < SMALL_COUNT or (design.counts < SMALL_COUNT / 2).mean() >= 0.25:
            doubts.append(
                f"The counts are too small for Epidemic's Gaussian likelihood: they average {typical:.3g}, and half "
                f"are {np.median(design.counts):g} or less. The estimates may be badly biased. Merge regions."
            )
        if values["prevalence"].max() > 0:
            doubts.append(
                f"The estimated prevalence is above 1 case for each person. Check the units of {self.population!r}, "
                "and whether the counts can tell prevalence from detection."
            )
        return doubts

    def _neighbourhood(self, survey: Survey) -> np.ndarray:
        """Each row averages over a site's neighbourhood. An empty neighbourhood has a row of zeros."""
        links = self.neighbours.links(survey.sites)
        weights = np.zeros((len(survey.sites),) * 2)
        weights[links.target, links.source] = links.weight
        own = np.diag(weights)
        np.fill_diagonal(weights, np.where(own > 0, own, 1) * self.include_self)
        sizes = weights.sum(1, keepdims=True)
        return weights / np.where(sizes > 0, sizes, 1)

    def _people(self, survey: Survey) -> np.ndarray:
        """Shaped (seasons, sites). Gaps are interpolated, and the first and last values are carried outwards."""
        people = column_values(survey, self.population, "population", by_season=True)
        if (empty := (people <= 0).any(1)).any():
            raise InputError(
                f"The population column {self.population!r} must be positive, and is "
                f"{np.nanmin(people[empty.argmax()]):g} at site {show(survey.sites[empty.argmax()])}."
            )
        if np.isnan(people).any():
            return pd.DataFrame(people.T).interpolate(limit_direction="both").to_numpy()
        return people.T


def _step(
    neighbourhood: np.ndarray, population: np.ndarray, rates: Values, n: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    pressure = population * (neighbourhood @ (n / population))
    return rng.binomial(n, expit(rates["survival"])) + draw_poisson(np.exp(rates["transmission"]) * pressure, rng)
