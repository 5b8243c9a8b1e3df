"""Moment estimates from repeated counts (Dennis, Morgan and Ridout 2015, section 6)."""

from typing import NamedTuple

import numpy as np


class CountMoments(NamedTuple):
    """The mean count, the mean squared count, and the mean product of two counts of the same N.

    `product` is NaN when nothing was counted twice.
    """

    mean: float
    square: float
    product: float

    @classmethod
    def of(cls, counts: np.ndarray, unit: np.ndarray) -> "CountMoments":
        visits = np.bincount(unit)
        sums = np.bincount(unit, counts)
        squares = float(np.square(counts).sum())
        pairs = int((visits * (visits - 1)).sum())
        product = (float(np.square(sums).sum()) - squares) / pairs if pairs else np.nan
        return cls(float(counts.mean()), squares / len(counts), product)

    @property
    def covariance(self) -> float:
        """The covariance of two counts of the same N: p² Var(N)."""
        return self.product - self.mean**2

    @property
    def detection(self) -> float:
        """The estimate of p under any mixture. It may fall outside (0, 1), or be NaN."""
        return 1 - (self.square - self.product) / self.mean if self.mean else np.nan

    def plausible_detection(self) -> float:
        """A value of p to start a search from. It errs high, where the likelihood is closer to quadratic."""
        return 0.5 if np.isnan(self.detection) else float(np.clip(self.detection, 0.5, 0.85))

    def abundance(self, detection: float) -> tuple[float, float]:
        """The mean and variance of N that the counts imply at this p."""
        variance = (self.square - self.mean**2 - self.mean * (1 - detection)) / detection**2
        return max(self.mean, 1e-3) / detection, variance


def seasonal_change(counts: np.ndarray, site: np.ndarray, season: np.ndarray) -> tuple[float, float]:
    """The growth factor of the counts, and the slope of a season's mean count on the last's, both kept plausible."""
    new = np.flatnonzero(np.diff(site, prepend=-1) | np.diff(season, prepend=-1))
    means = np.add.reduceat(counts, new) / np.diff(new, append=len(counts))
    follows = (np.diff(site[new]) == 0) & (np.diff(season[new]) == 1)
    before, after = means[:-1][follows], means[1:][follows]
    if len(before) < 2 or not before.std():
        return 1.0, 0.6
    growth = float(np.clip((after.sum() + 1) / (before.sum() + 1), 0.2, 5))
    slope = np.mean((before - before.mean()) * after) / before.var()
    return growth, float(np.clip(slope, 0.15, 0.95 * min(growth, 1)))
