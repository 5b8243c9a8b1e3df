"""Band probabilities against adaptive quadrature, and the availability polynomial against a sum over N."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from nmix_jax.kernels import availability
from nmix_jax.kernels.detection import log_any, log_band, log_hazard

BANDS = [(0, 1), (0, 0.1), (0.1, 0.35), (0.95, 1)]


def log_integral(key, dimension, near, far, scale, shape):
    def log_g(x):
        if key == "hazard":
            return np.log(-np.expm1(-np.exp(min(shape * np.log(scale / x), 50))))
        return -0.5 * (x / scale) ** 2 if key == "halfnormal" else -x / scale

    top = log_g(max(near, 1e-300))
    cuts = np.concatenate(
        [near + (far - near) * np.logspace(-8, 0, 9), scale * np.exp(np.array([-3, 0, 3, 20]) / shape)]
    )
    cuts = np.unique(np.clip([near, *cuts], near, far))
    parts = (
        integrate.quad(
            lambda x: np.exp(log_g(x) - top) * dimension * x ** (dimension - 1), a, b, epsabs=1e-25, epsrel=1e-11
        )[0]
        for a, b in itertools.pairwise(cuts)
    )
    return top + np.log(sum(parts))


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("key", ["halfnormal", "exponential", "hazard"])
def test_bands_match_quadrature(key, dimension, x64):
    shapes = [0.2, 1, 2, 3.5, 8, 60] if key == "hazard" else [1]
    cases = [(*band, scale, shape) for band in BANDS for scale in (1e-3, 0.05, 0.3, 0.97, 4, 1e4) for shape in shapes]
    near, far, scale, shape = np.array(cases, float).T
    found = jax.jit(log_band, static_argnums=(0, 1))(key, dimension, near, far, np.log(scale), np.log(shape))
    assert np.asarray(found) == pytest.approx([log_integral(key, dimension, *case) for case in cases], abs=1e-8)


def test_at_least_one_detection_keeps_its_digits(x64):
    logit_p = np.array([-600, -35, -29, -3, 0, 5, 600.0])
    found = jax.jit(lambda x: log_any(log_hazard(x) + np.log(7)))(logit_p)
    assert np.asarray(found) == pytest.approx(np.log(-np.expm1(7 * special.log_expit(-logit_p))), abs=1e-12)


@pytest.mark.parametrize(
    ("counts", "members"), [((3, 0, 2, 3), (3, 4, 9, 400)), ((150, 170, 140, 160), (170, 200, 500, 3000))]
)
def test_the_polynomial_and_its_derivatives_match_a_sum_over_those_available(counts, members, x64):
    counts, members, n = np.array(counts, float), np.array(members, float), np.arange(3001)[:, None]
    terms = availability.polynomials(counts, np.zeros(4, int), 1)

    def along(log_z):
        return availability.log_polynomial(terms, log_z[None], jnp.asarray(members)[None])[0]

    def direct(log_z):
        """With no animal missed, z is the availability, and the polynomial is the mean of Π C(N, y)."""
        ways = stats.binom.logpmf(counts, n, 0.5).sum(1, keepdims=True) + 4 * n * np.log(2)
        return special.logsumexp(ways + stats.binom.logpmf(n, members, np.exp(log_z)), 0)

    value, slope, bend = jax.jit(lambda x: (along(x), jax.jacfwd(along)(x), jax.jacfwd(jax.jacfwd(along))(x)))(-0.7)
    below, centre, above = (direct(-0.7 + step) for step in (-1e-3, 0, 1e-3))
    assert np.asarray(value) == pytest.approx(centre, abs=1e-9)
    assert np.asarray(slope) == pytest.approx((above - below) / 2e-3, rel=1e-6)
    assert np.asarray(bend) == pytest.approx((above + below - 2 * centre) / 1e-6, rel=1e-5, abs=1e-5)
