"""What a model can say exactly about its counts, where the checks of fit would otherwise simulate."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np


class CountProbabilities(Protocol):
    """The probability of each value from 0 to the largest observed."""

    @property
    def of_counts(self) -> np.ndarray:
        """Shaped (rows, values)."""

    @property
    def of_sums(self) -> np.ndarray:
        """For the sum of a site's counts. Shaped (surveyed sites, values)."""


class BinomialCounts(NamedTuple):
    """Each row counts each of the animals `present` with its own `chance`."""

    present: np.ndarray
    chance: np.ndarray


CountsGivenN: TypeAlias = BinomialCounts | Callable[[], np.ndarray]
"""The rows' distribution, or else a function that draws from it."""


SIMULATIONS = 2000
"""How many draws give a mean and a variance that have no closed form."""


class Moments(NamedTuple):
    """Each row's mean and variance."""

    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def simulated(cls, draw: Callable[[np.random.Generator], np.ndarray]) -> "Moments":
        """From the same seed each time. Half an animal keeps a row that no draw reached from a mean of 0."""
        rng = np.random.default_rng(0)
        total = squares = np.zeros(1)
        for _ in range(SIMULATIONS):
            drawn = draw(rng).astype(float)
            total = total + drawn
            squares = squares + drawn**2
        mean = np.maximum(total, 0.5) / SIMULATIONS
        return cls(mean, np.maximum(np.maximum(squares, 0.5) / SIMULATIONS - mean**2, 0))


class Present(NamedTuple):
    """The number of animals that each row samples, before any count is known.

    `none_found`, where it has a closed form, takes each row's chance of finding an animal to that of finding none.
    """

    mean: np.ndarray
    variance: np.ndarray
    none_found: Callable[[np.ndarray], np.ndarray] | None = None

    def thinned(self, share: np.ndarray) -> "Present":
        """Those that remain if each does with this probability."""
        none_found = self.none_found
        variance = share * (1 - share) * self.mean + share**2 * self.variance
        return Present(share * self.mean, variance, none_found and (lambda chance: none_found(share * chance)))

    def counted(self, p: np.ndarray, v: np.ndarray, w: np.ndarray) -> Moments:
        """Of counts that have mean pN and variance vN + wN² given N."""
        return Moments(p * self.mean, v * self.mean + w * (self.variance + self.mean**2) + p**2 * self.variance)

    def any_found(self, chance: np.ndarray) -> Moments | None:
        """Of a record of whether any animal was found, if there is a closed form."""
        none = None if self.none_found is None else self.none_found(chance)
        return None if none is None else Moments(1 - none, none * (1 - none))
