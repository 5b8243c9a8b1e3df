"""What counts a fitted model expects: exactly where that is cheap, and otherwise by simulation."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.inference.drawing import draw
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.closed.counts import Compound
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.observations.base import Thinning
from nmix_jax.models.observations.multinomial import Multinomial
from nmix_jax.models.parameter import Values

SIMULATIONS = 250
_MOST_EXACT = 2**23


class Step(NamedTuple):
    """The step of a discrete distribution function at an observed value: P(Y < y) and P(Y ≤ y)."""

    below: np.ndarray
    through: np.ndarray


class Ranks:
    """The place of observed values among simulated ones. Counting the observed value in makes it exactly uniform."""

    def __init__(self, observed: np.ndarray) -> None:
        self.observed, self.seen = observed, 1
        self.below, self.through = np.zeros(len(observed)), np.ones(len(observed))

    def add(self, simulated: np.ndarray) -> None:
        self.below += simulated < self.observed
        self.through += simulated <= self.observed
        self.seen += 1

    def step(self) -> Step:
        return Step(self.below / self.seen, self.through / self.seen)


def simulated_step(observed: np.ndarray, simulate: Callable[[], np.ndarray]) -> Step:
    ranks = Ranks(observed)
    for _ in range(SIMULATIONS):
        ranks.add(simulate())
    return ranks.step()


def visit_values(model: CountedPopulation, design: Design, values: Values) -> dict[str, np.ndarray]:
    """The observation model's parameters for each row."""
    return {p.name: design.at_rows(p.name, values[p.name]) for p in model.observation.parameters}


def share_found(model: CountedPopulation, design: Design, values: Values) -> np.ndarray:
    """Each row's expected count for each animal present."""
    with jax.enable_x64(True):
        return np.asarray(_share_found(model.observation, visit_values(model, design, values), model.records(design)))


_share_found = quick_jit(lambda observation, eta, records: observation.count_moments(eta, records)[0])


class Reference:
    """The distribution of a result's counts at its estimates, over N and over any random effects.

    Attributes:
        edges: The lowest count of each class that `frequencies` uses. The last class has no upper end.
        sums: The sum of each surveyed site's counts.
    """

    def __init__(self, result: Result, rng: np.random.Generator) -> None:
        self.result, self.design, self.rng = result, state_of(result).design, rng
        centre = state_of(result).centre()
        self._coefficients = state_of(result).problem.coordinates.split(centre.coefficients[0])
        self._factors = centre.factors(state_of(result).problem, 0)
        self._values, self.sums = self.design.linear(self._coefficients), self._by_site(self.design.counts)
        top = int(self.design.counts.max()) + 1
        width = -(-top // 200)
        self.edges = np.arange(0, top + width, width)

    @cached_property
    def mean(self) -> np.ndarray:
        """Each row's expected count."""
        model = self.result.model
        if isinstance(model, GLMM):
            terms = [term for term in self.design.effects.values() if term.grouping.parameter == "mean"]
            variance = sum(np.square(term.matrix @ self._factors[term.grouping.name]).sum(1) for term in terms)
            return np.exp(np.minimum(self._values["mean"] + variance / 2, 300)[self.design.rows])
        if not isinstance(model, Closed) or self.design.effects:
            return self._simulated[0]
        if not (model.observation.independent_counts or isinstance(model.observation, Thinning)):
            return self._simulated[0]
        abundance = np.exp(model.mixture.expected().combine(self._values))
        return abundance[self.design.site] * share_found(model, self.design, self._values)

    @property
    def marginal(self) -> Step:
        """At each count."""
        if self._exact is None:
            return self._simulated[1]
        return _step_in(self._exact.of_counts, self.design.counts)

    @property
    def site_sum(self) -> Step:
        """At each surveyed site's sum of counts."""
        return self._simulated[2] if self._exact is None else _step_in(self._exact.of_sums, self.sums)

    @property
    def frequencies(self) -> np.ndarray:
        """The expected number of counts in each class."""
        if self._exact is None:
            return self._simulated[3]
        below = np.append(0, self._exact.of_counts.sum(0).cumsum())
        return np.maximum(np.diff(below, append=len(self.design.rows)), 0)

    def simulate(self) -> np.ndarray:
        """New counts for the rows."""
        if self.design.effects:
            return draw(self.result.model, self.design, self._coefficients, self._factors, self.rng).counts
        return self.result.model.sample(self.design, self._values, self.rng)

    def tally(self, counts: np.ndarray) -> np.ndarray:
        """The number of counts in each class."""
        return np.bincount(np.searchsorted(self.edges, counts, "right") - 1, minlength=len(self.edges))

    def _by_site(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self.design.site, counts)[self.design.surveyed]

    @cached_property
    def _exact(self) -> Compound | None:
        model, design = self.result.model, self.design
        if not isinstance(model, Closed) or design.effects or not Compound.supports(model.mixture):
            return None
        if len(design.rows) * self.sums.max() > _MOST_EXACT / 4 or self.edges[1] > 1:
            return None
        if isinstance(model.observation, Multinomial):
            samples = model.observation.samples(design.survey, design.rows)[0]
        elif model.observation.name == "binomial":
            samples = np.arange(len(design.rows))
        else:
            return None
        return Compound(design, model.mixture, self._values, share_found(model, design, self._values), samples)

    @cached_property
    def _simulated(self) -> tuple[np.ndarray, Step, Step, np.ndarray]:
        design = self.design
        counts, sums = Ranks(design.counts), Ranks(self.sums)
        total, tally = np.zeros(len(design.rows)), np.zeros(len(self.edges))
        for _ in range(SIMULATIONS):
            drawn = self.simulate()
            counts.add(drawn)
            sums.add(self._by_site(drawn))
            total += drawn
            tally += self.tally(drawn)
        # Half an animal keeps a row that no simulation reached from having an expected count of 0.
        return np.maximum(total, 0.5) / SIMULATIONS, counts.step(), sums.step(), tally / SIMULATIONS


def _step_in(probabilities: np.ndarray, observed: np.ndarray) -> Step:
    """From a table with a row for each observed value and a column for each possible one."""
    at = np.arange(len(observed)), observed.astype(int)
    through = probabilities.cumsum(1)[at]
    return Step(through - probabilities[at], through)
