"""The two sums over N, called directly."""

import math

import jax
import numpy as np
import pytest
from jaxtyping import TypeCheckError
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from nmix_jax import kernels
from nmix_jax.kernels import k_free, summation

pytestmark = pytest.mark.usefixtures("x64")


def test_expansion_is_the_polynomial():
    counts = np.random.default_rng(0).poisson(np.linspace(0.1, 9, 40)[:, None], (40, 4))
    rows = counts.ravel() * 1.0, np.repeat(np.arange(40), 4), 40
    expansion = kernels.expand(*rows)
    assert_array_equal(k_free.expansion_width(*rows), counts.sum(1) - counts.max(1) + 1)
    for site, y in enumerate(counts):
        own = expansion.site == site
        orders, log_c = expansion.first[own] + np.arange(4)[:, None], expansion.log_coefficient[:, own]
        for n in (y.max(), y.sum(), 150):
            total = sum(math.exp(c) * math.perm(n, int(m)) for c, m in zip(log_c.flat, orders.flat, strict=True))
            assert total == pytest.approx(math.prod(math.comb(n, k) for k in y), rel=1e-11)


def test_series_has_a_value_for_each_site():
    # C(N, 1)² = N + N(N − 1), and an unsurveyed site's polynomial is 1.
    expansion = kernels.expand(np.ones(2), np.zeros(2, int), 2)
    series = jax.jit(kernels.log_series)
    assert_allclose(series(expansion, np.log([3.0, 3.0])), [math.log(3 + 9), 0], atol=1e-13)
    assert_allclose(series(expansion, np.log([3.0, 3.0]), np.full(2, 2.0)), [math.log(6 + 54), 0], atol=1e-13)
    with pytest.raises(TypeCheckError):  # The tests do check shapes.
        series(expansion, np.zeros(2), np.ones(3))


def test_range_leaves_out_under_1e_10_and_the_nodes_sum_it():
    rng = np.random.default_rng(2)
    mean, size = np.exp(rng.uniform(-3, 14, 400)), np.exp(rng.uniform(-2, 6, 400))
    law = stats.nbinom(size, size / (size + mean))
    lowest = np.where(rng.random(400) < 0.5, 0, law.ppf(rng.random(400)))

    @jax.jit
    def run(lowest):
        def term(n):
            return kernels.log_negbin(n, np.log(mean)[:, None], np.log(size)[:, None])

        low, high = summation.find_range(term, lowest)
        nodes, weights = summation.place_nodes(lowest, low, high)
        return low, high, term(nodes) + weights

    low, high, terms = map(np.asarray, run(lowest))
    tail = law.sf(lowest - 1)
    assert ((law.sf(high) + law.cdf(low - 1) - law.cdf(lowest - 1)) / tail).max() < 1e-10
    assert_allclose(special.logsumexp(terms, axis=1), np.log(tail), atol=1e-8)


def test_log_sum_of_a_geometric_series():
    ratio, lowest = np.array([0.01, 0.5, 0.9, 0.999]), np.array([0.0, 3, 0, 100])
    found = jax.jit(lambda x: kernels.log_sum(lambda n: n * np.log(ratio)[:, None], x))(lowest)
    assert_allclose(found, lowest * np.log(ratio) - np.log1p(-ratio), rtol=0, atol=1e-9)
