"""The kernels of the patch filter, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nmix_jax.kernels.convolution import add_counts
from nmix_jax.kernels.migration import mixed_poisson

pytestmark = pytest.mark.usefixtures("x64")


def test_a_sum_of_counts_and_its_derivatives_in_every_mode():
    p, q, weights = np.random.default_rng(1).random((3, 2, 16))
    expected = [np.convolve(a, b)[:16] for a, b in zip(p, q, strict=True)]
    np.testing.assert_allclose(add_counts(jnp.asarray(p), jnp.asarray(q)), expected, rtol=1e-14)

    def derivatives(add):
        def score(both):
            return (jnp.log(add(*both)) * weights).sum()

        return jax.jit(lambda x: (jax.jacfwd(score)(x), jax.grad(score)(x), jax.hessian(score)(x)))(np.stack([p, q]))

    plain = jax.vmap(lambda a, b: jnp.convolve(a, b)[:16])
    for got, want in zip(derivatives(add_counts), derivatives(plain), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-10, atol=1e-12)


def test_immigrants_are_negative_binomial_down_to_its_limits():
    mean, variance = np.array([2.0, 0.01, 900, 3, 3, 0]), np.array([1.5, 0.2, 50, 2e-4, 0, 0])
    n, got = np.arange(40), jax.jit(mixed_poisson, static_argnums=2)(mean, variance, 40)
    m, v = mean[:4, None], variance[:4, None]
    np.testing.assert_allclose(got[:4], stats.nbinom.pmf(n, m**2 / v, m / (m + v)), rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(got[4], stats.poisson.pmf(n, 3), rtol=1e-12)
    assert got[5].tolist() == (n == 0).tolist()
