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
