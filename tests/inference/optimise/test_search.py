"""The search, on surfaces written out by hand."""

import numpy as np

from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.search import minimise


def test_a_value_slightly_at_odds_with_its_gradient_does_not_stall_the_search():
    def surface(theta, curvature=True):
        value = np.cosh(theta).sum() - 1e-2 * theta.sum()
        return Point(theta, value, np.sinh(theta), np.diag(np.cosh(theta)), (np.zeros(1),), roughness=1e-2)

    outcome = minimise(surface, np.array([1.0, 2.0]))
    assert outcome.converged
    assert outcome.steps < 10
    np.testing.assert_allclose(outcome.point.theta, 0, atol=1e-4)
