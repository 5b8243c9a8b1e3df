"""Gamma ratios and log-probabilities, against SciPy and exact sums."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from nmix_jax import kernels
from nmix_jax.kernels.special import log_rising

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("order", "term"), [(0, math.log), (1, lambda x: 1 / x), (2, lambda x: -(x**-2)), (3, lambda x: 2 * x**-3)]
)
def test_log_rising_keeps_its_digits(order, term):
    a, n = (x.ravel() for x in np.meshgrid([1e-8, 0.3, 7, 1e3, 1e9, 1e15], [0, 1, 2, 17, 400]))
    exact = [math.fsum(term(start + k) for k in range(length)) for start, length in zip(a, n, strict=True)]
    assert_allclose(jax.jit(log_rising, static_argnums=2)(a, n, order), exact, rtol=1e-11)


def test_distributions_match_scipy():
    rng = np.random.default_rng(1)
    n, (x, z) = rng.integers(0, 200, 300), rng.uniform(-4, 5, (2, 300))
    k, mean, size, p = rng.integers(0, n + 1), np.exp(x), np.exp(z), special.expit(x)
    for kernel, arguments, expected in [
        (kernels.log_poisson, (n, x), stats.poisson.logpmf(n, mean)),
        (kernels.log_negbin, (n, x, z), stats.nbinom.logpmf(n, size, size / (size + mean))),
        (kernels.log_binomial, (k, n, x), stats.binom.logpmf(k, n, p)),
        (kernels.log_betabinomial, (k, n, x, z), stats.betabinom.logpmf(k, n, p * size, (1 - p) * size)),
    ]:
        assert_allclose(jax.jit(kernel)(*arguments), expected, rtol=1e-11, atol=1e-11)


def test_limits():
    stirling = -0.5 * math.log(2 * math.pi * 1e9) - 1 / 12e9
    assert jax.jit(kernels.log_poisson)(1e9, math.log(1e9)) == pytest.approx(stirling, abs=1e-9)
    assert jax.jit(kernels.log_negbin)(5, 1.0, 40.0) == pytest.approx(stats.poisson.logpmf(5, math.e), abs=1e-11)
    assert jax.jit(kernels.log_betabinomial)(2, 5, 0.0, 40.0) == pytest.approx(math.log(10 / 32), abs=1e-11)
