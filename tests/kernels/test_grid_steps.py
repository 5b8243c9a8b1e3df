"""The transition matrix and its closed-form derivatives, against SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from nmix_jax.kernels.grid_steps import transition_matrix
from tests import direct

N = np.arange(16)
WEIGHTS = np.random.default_rng(0).normal(size=(16, 16))


def rates(theta):
    return theta[0] + theta[1] * N / 16, theta[2] + theta[3] * N / 16


def by_scipy(theta):
    logit, log_gains = rates(theta)
    rows = (stats.binom.pmf(N, a, special.expit(logit[a])) for a in N)
    return np.array([np.convolve(row, stats.poisson.pmf(N, np.exp(log_gains[a])))[:16] for a, row in enumerate(rows)])


@jax.jit
def derivatives(theta):
    def total(theta):
        return (transition_matrix(*rates(theta), 16) * WEIGHTS).sum()

    return transition_matrix(*rates(theta), 16), jax.grad(total)(theta), jax.hessian(total)(theta)


@pytest.mark.parametrize("theta", [[0.4, -1, 0.5, 1], [-6, 1, 1.5, -2], [7, 0, -5, 0]])
def test_value_gradient_and_hessian(theta, x64):
    def total(theta):
        return (by_scipy(theta) * WEIGHTS).sum()

    theta = np.array(theta, float)
    matrix, gradient, hessian = derivatives(theta)
    assert_allclose(matrix, by_scipy(theta), rtol=1e-10)
    assert_allclose(gradient, direct.gradient(total, theta), atol=1e-8)
    assert_allclose(hessian, direct.hessian(total, theta), atol=1e-6)


@pytest.mark.parametrize("limit", [-1, 1])
def test_the_slope_keeps_its_digits_near_a_limit_of_survival(limit, x64):
    """There it is proportional to e^−|logit|, and the curvature is the same but for its sign."""
    _, near, _ = derivatives(np.array([25.0 * limit, 0, 0.5, 0]))
    _, far, bend = derivatives(np.array([45.0 * limit, 0, 0.5, 0]))
    assert_allclose([far[0], -limit * bend[0, 0]], near[0] * np.exp(-20), rtol=1e-8)
