"""What counts a fitted model expects: exactly where that is cheap, and otherwise by simulation."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmix_jax.inference.drawing import Kept, draw
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.counts import CountProbabilities

SIMULATIONS = 250
_MOST_EXACT = 2**21


class Step(NamedTuple):
    """The step of a discrete distribution function at an observed value: P(Y < y) and P(Y ≤ y)."""

    below: np.ndarray
    through: np.ndarray


class Ranks:
    """The place of observed values among simulated ones. Counting the observed value in makes it exactly uniform."""

    def __init__(self, observed: np.ndarray) -> None:
        self.observed = observed
        self.seen = 1
        self.below = np.zeros(len(observed))
        self.through = np.ones(len(observed))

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


class _Simulated(NamedTuple):
    mean: np.ndarray
    marginal: Step
    site_sum: Step
    frequencies: np.ndarray


class Reference:
    """The distribution of a result's counts at its estimates, over N and over any random effects.

    Attributes:
        edges: The lowest count of each class that `frequencies` uses. The last class has no upper end.
        sums: The sum of each surveyed site's counts.
    """

    def __init__(self, result: Result, rng: np.random.Generator) -> None:
        state = state_of(result)
        centre = state.centre()
        self.result = result
        self.design = state.design
        self.rng = rng
        self.sums = self._by_site(self.design.counts)
        self._coefficients = state.problem.coordinates.split(centre.coefficients[0])
        self._sources = centre.sources(state.problem, 0, same_species=True)
        kept = {name: source.effects for name, source in self._sources.items() if isinstance(source, Kept)}
        self._drawn = {name: source for name, source in self._sources.items() if not isinstance(source, Kept)}
        self._values = self.design.linear(self._coefficients, kept)
        top = int(self.design.counts.max()) + 1
        width = -(-top // 200)
        self.edges = np.arange(0, top + width, width)

    @cached_property
    def mean(self) -> np.ndarray:
        """Each row's expected count."""
        variances: dict[str, np.ndarray] = {}
        for name, factor in self._drawn.items():
            term = self.design.effects[name]
            variances[term.parameter] = variances.get(term.parameter, 0) + term.variance(factor)
        exact = self.result.model.expected_counts(self.design, self._values, variances)
        return self._simulated.mean if exact is None else exact

    @property
    def marginal(self) -> Step:
        """At each count."""
        if self._exact is None:
            return self._simulated.marginal
        return _step_in(self._exact.of_counts, self.design.counts)

    @property
    def site_sum(self) -> Step:
        """At each surveyed site's sum of counts."""
        return self._simulated.site_sum if self._exact is None else _step_in(self._exact.of_sums, self.sums)

    @property
    def frequencies(self) -> np.ndarray:
        """The expected number of counts in each class."""
        if self._exact is None:
            return self._simulated.frequencies
        below = np.append(0, self._exact.of_counts.sum(0).cumsum())
        return np.maximum(np.diff(below, append=len(self.design.rows)), 0)

    def simulate(self) -> np.ndarray:
        """New counts for the rows."""
        if self._drawn:
            return draw(self.result.model, self.design, self._coefficients, self._sources, self.rng).counts
        return self.result.model.sample(self.design, self._values, self.rng)

    def tally(self, counts: np.ndarray) -> np.ndarray:
        """The number of counts in each class."""
        return np.bincount(np.searchsorted(self.edges, counts, "right") - 1, minlength=len(self.edges))

    def _by_site(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self.design.site, counts)[self.design.surveyed]

    @cached_property
    def _exact(self) -> CountProbabilities | None:
        design = self.design
        if self._drawn or len(design.rows) * self.sums.max() > _MOST_EXACT or self.edges[1] > 1:
            return None
        return self.result.model.count_probabilities(design, self._values)

    @cached_property
    def _simulated(self) -> _Simulated:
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
        return _Simulated(np.maximum(total, 0.5) / SIMULATIONS, counts.step(), sums.step(), tally / SIMULATIONS)


def _step_in(probabilities: np.ndarray, observed: np.ndarray) -> Step:
    """From a table with a row for each observed value and a column for each possible one."""
    at = np.arange(len(observed)), observed.astype(int)
    through = probabilities.cumsum(1)[at]
    return Step(through - probabilities[at], through)
