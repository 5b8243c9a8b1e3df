"""The exact distributions of a closed population's counts and of their sums, when animals are found independently.

If one animal adds to a total with generating function h(z), and N has generating function G, the total has
G(h(z)). Its probabilities are the Fourier coefficients of that function on a circle inside the unit disc.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.models.mixtures import Mixture, NegativeBinomial, Poisson, ZeroInflatedPoisson
from nmix_jax.models.parameter import Values, expit

_ALIASING = 1e-13


@dataclass(frozen=True, eq=False)
class Compound:
    """Probabilities from 0 to the largest value observed, each within about 1e-12.

    Attributes:
        design: The rows.
        mixture: The distribution of N.
        values: The parameters.
        chance: The probability that an animal is counted in each row.
        samples: The first of each run of rows that can count an animal only once between them.
    """

    design: Design
    mixture: Mixture
    values: Values
    chance: np.ndarray
    samples: np.ndarray

    @staticmethod
    def supports(mixture: Mixture) -> bool:
        return type(mixture) in (Poisson, NegativeBinomial, ZeroInflatedPoisson)

    @cached_property
    def of_counts(self) -> np.ndarray:
        """Shaped (rows, counts)."""
        design = self.design
        return _coefficients(lambda z: self._mixed(self.chance[:, None] * (z - 1), design.site), design.counts.max())

    @cached_property
    def of_sums(self) -> np.ndarray:
        """Shaped (surveyed sites, sums)."""
        from scipy.special import expm1, log1p  # NumPy's lose their precision for complex arguments.

        design = self.design
        found = np.add.reduceat(self.chance, self.samples)
        firsts = np.flatnonzero(np.diff(design.site[self.samples], prepend=-1))

        def generating(z: np.ndarray) -> np.ndarray:
            return self._mixed(expm1(np.add.reduceat(log1p(found[:, None] * (z - 1)), firsts)), design.surveyed)

        return _coefficients(generating, np.bincount(design.site, design.counts).max())

    def _mixed(self, step: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """G(1 + step), with a row for each of `sites`."""
        from scipy.special import log1p

        at = {p.name: self.values[p.name][sites, None] for p in self.mixture.parameters}
        exponent = np.exp(at["abundance"]) * step
        if "dispersion" in at:
            size = np.exp(np.clip(at["dispersion"], -100, 100))
            exponent = -size * log1p(-exponent / size)
        empty = expit(at["zero_inflation"]) if "zero_inflation" in at else 0.0
        return empty + (1 - empty) * np.exp(exponent)


def _coefficients(generating: Callable[[np.ndarray], np.ndarray], largest: float) -> np.ndarray:
    """The probabilities of 0..largest. The circle's radius damps those of larger values, which would alias."""
    wanted = int(largest) + 1
    points = 4 * wanted
    radius = _ALIASING ** (1 / points)
    circle = radius * np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    return np.maximum(np.fft.irfft(generating(circle), points)[:, :wanted] / radius ** np.arange(wanted), 0)
