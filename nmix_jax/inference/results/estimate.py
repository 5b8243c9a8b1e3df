"""Coefficients with their sampling uncertainty, including the directions in which there is no information."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from nmix_jax.inference.objective.problem import Draws

Status = Literal["converged", "boundary", "unbounded", "not_converged"]

NOTICEABLE = 0.05
"""A linear predictor that moves this much along a flat direction is not determined by the data."""


class Quadrature(NamedTuple):
    """How random effects are integrated out. By default, all by the Laplace approximation.

    Attributes:
        points: Those of the Gauss-Hermite rule for one effect that is not integrated below; 1 is the Laplace method.
        site_points: Those for each effect that belongs to one site, or 0 to treat such effects as the others.
        visit_points: Likewise for an effect that belongs to one visit.
    """

    points: int = 1
    site_points: int = 0
    visit_points: int = 0


LAPLACE = Quadrature()


class EffectEstimates(NamedTuple):
    """The part of an estimate that concerns random effects. Its roots share their columns with the estimate's.

    Attributes:
        hyperparameters: Those of the design's `JointCovariance`.
        root: Their rows of the covariance's root.
        loose: Which of them the data do not determine.
        effects: The effects given the counts, end to end: means if integrated by site or visit, and else modes.
        follow: How they move along each column of the root.
        conditional: Each effect's covariance with the effects of its level, given the parameters. NaN in a basis.
        basis_root: A square root of that covariance for the effects of all the bases together.
    """

    hyperparameters: np.ndarray
    root: np.ndarray
    loose: np.ndarray
    effects: np.ndarray
    follow: np.ndarray
    conditional: np.ndarray
    basis_root: np.ndarray = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Estimate:
    """The end of a likelihood search, on the user's scale.

    Attributes:
        values: All the coefficients, end to end.
        root: The covariance is root · rootᵀ, with the flat directions held still.
        flat: Directions, as columns, along which the likelihood does not fall. Each is scaled so that the
            linear predictor that it moves most moves by 1.
        mixed: The random effects; empty arrays if there are none.
        loglik: The log-likelihood.
        free: The number of estimated parameters.
        status: The verdict.
        doubts: The reasons for it, and any others to be careful.
        infinite: Whether abundance ran off to infinity, rather than being merely undetermined.
        steps: How many steps the search took.
        largest_n: The largest N summed over, if there is one.
        truncation_error: The log-likelihood lost by that bound.
        quadrature: How the random effects were integrated out.
        integration_error: The true log-likelihood less `loglik`, as measured; NaN if it was not.
    """

    values: np.ndarray
    root: np.ndarray
    flat: np.ndarray
    mixed: EffectEstimates
    loglik: float
    free: int
    status: Status
    doubts: tuple[str, ...] = ()
    infinite: bool = False
    steps: int = 0
    largest_n: int | None = None
    truncation_error: float = 0.0
    quadrature: Quadrature = LAPLACE
    integration_error: float = np.nan

    def as_draw(self) -> Draws:
        return Draws(self.values[None], self.mixed.hyperparameters[None], self.mixed.effects[None])

    def standard_errors(
        self, gradients: np.ndarray, scale: np.ndarray | float = 1.0, more: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Delta-method errors of quantities with these gradients; infinite where the data say nothing.

        `scale` converts each quantity to the scale of a linear predictor. `more` is any further movement along
        the columns of the root.
        """
        movement = np.abs(gradients @ self.flat).max(1, initial=0) * scale
        return np.where(movement > NOTICEABLE, np.inf, np.linalg.norm(gradients @ self.root + more, axis=1))
