"""The Matérn covariance of a field at its knots, and kriging from them."""

import functools
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from nmix_jax.data.design.covariance import ArrayT, Covariance

SMOOTHNESS = (0.5, 1.5, 2.5)
JITTER = 1e-8
"""Added to each knot's variance, as a share of it, so that knots may lie as close together as they like."""

_LOG_LIMIT = 200.0  # Of a hyperparameter, so that nothing overflows.


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(points, others)


def correlation(distance: np.ndarray, nu: float, log_range: float) -> np.ndarray:
    """exp(−t), (1 + t) exp(−t) or (1 + t + t²/3) exp(−t), where t is √(2ν) times the distance over the range."""
    t = _scaled(distance, nu, log_range)
    decay = np.exp(-t)
    return decay if nu == 0.5 else decay * (1 + t) if nu == 1.5 else decay * (1 + t * (1 + t / 3))


def correlation_slope(distance: np.ndarray, nu: float, log_range: float) -> np.ndarray:
    """Its derivative by the log of the range."""
    t = _scaled(distance, nu, log_range)
    return np.exp(-t) * (t if nu == 0.5 else t * t if nu == 1.5 else t * t * (1 + t) / 3)


def _scaled(distance: np.ndarray, nu: float, log_range: float) -> np.ndarray:
    # Beyond 100 the correlation is nothing, and products of such numbers would be denormal and slow.
    return np.minimum(distance * (np.sqrt(2 * nu) * np.exp(-np.clip(log_range, -_LOG_LIMIT, _LOG_LIMIT))), 100)


@dataclass(frozen=True)
class Matern(Covariance):
    """Its hyperparameters are the logs of the SD and of the range. `places` holds the knots' coordinates, as bytes."""

    nu: float
    places: bytes

    @classmethod
    def at(cls, knots: np.ndarray, nu: float) -> "Matern":
        return cls(width=len(knots), n_scales=2, blocks=(), nu=nu, places=knots.astype(np.float64).tobytes())

    @functools.cached_property
    def knots(self) -> np.ndarray:
        return np.frombuffer(self.places).reshape(self.width, -1)

    @functools.cached_property
    def distances(self) -> np.ndarray:
        return distances(self.knots, self.knots)

    def correlations(self, log_range: float) -> np.ndarray:
        return correlation(self.distances, self.nu, log_range) + JITTER * np.eye(self.width)

    def factor(self, hyperparameters: ArrayT, xp: ModuleType = np) -> ArrayT:
        """In NumPy, for one set of hyperparameters. A sampler uses `bayes.bases` instead."""
        log_sd, log_range = np.asarray(hyperparameters)
        return np.exp(min(log_sd, _LOG_LIMIT)) * _cholesky(self, float(log_range))

    def slopes(self, hyperparameters: np.ndarray) -> list[np.ndarray]:
        log_sd, log_range = hyperparameters
        variance = np.exp(2 * min(log_sd, _LOG_LIMIT))
        return [
            2 * variance * self.correlations(log_range),
            variance * correlation_slope(self.distances, self.nu, log_range),
        ]

    def whitened(self, points: np.ndarray, log_range: float) -> np.ndarray:
        """The points' correlations with the knots' standardised values, L⁻¹ b. Shaped (points, knots)."""
        return correlation(distances(points, self.knots), self.nu, log_range) @ inverse_factor(self, log_range).T


@functools.lru_cache(maxsize=4)
def _cholesky(matern: Matern, log_range: float) -> np.ndarray:
    return np.linalg.cholesky(matern.correlations(log_range))


@functools.lru_cache(maxsize=32)
def inverse_factor(matern: Matern, log_range: float) -> np.ndarray:
    """L⁻¹, where LLᵀ is the knots' correlation matrix."""
    from scipy.linalg import solve_triangular

    return solve_triangular(_cholesky(matern, log_range), np.eye(matern.width), lower=True)
