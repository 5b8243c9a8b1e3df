"""Coefficients with their sampling uncertainty, including the directions in which there is no information."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Status = Literal["converged", "boundary", "unbounded", "not_converged"]

NOTICEABLE = 0.05
"""A linear predictor that moves this much along a flat direction is not determined by the data."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The end of a likelihood search, on the user's scale.

    Attributes:
        values: All the coefficients, end to end.
        root: The covariance is root · rootᵀ, with the flat directions held still.
        flat: Directions, as columns, along which the likelihood does not fall. Each is scaled so that the
            linear predictor that it moves most moves by 1.
        loglik: The log-likelihood.
        free: The number of estimated parameters.
        status: The verdict.
        doubts: The reasons for it, and any others to be careful.
        infinite: Whether abundance ran off to infinity, rather than being merely undetermined.
        steps: How many steps the search took.
        largest_n: The largest N summed over, if there is one.
        truncation_error: The log-likelihood lost by that bound.
    """

    values: np.ndarray
    root: np.ndarray
    flat: np.ndarray
    loglik: float
    free: int
    status: Status
    doubts: tuple[str, ...] = ()
    infinite: bool = False
    steps: int = 0
    largest_n: int | None = None
    truncation_error: float = 0.0

    def standard_errors(self, gradients: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """Delta-method errors of quantities with these gradients; infinite where the data say nothing.

        `scale` converts each quantity to the scale of a linear predictor.
        """
        movement = np.abs(gradients @ self.flat).max(1, initial=0) * scale
        return np.where(movement > NOTICEABLE, np.inf, np.linalg.norm(gradients @ self.root, axis=1))
