"""A step with survivors and gains that depend on N, on windows far wider than the distributions in them."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from nmix_jax.kernels.window_steps import Crossing, through_both

SIZE = 192


@pytest.mark.parametrize(
    ("mean", "first", "spacing", "likely"),
    [(5, (1, 0, 900), 1, (110, 880)), (40_000, (32_000, 12_000, 32_000), 80, (20_000, 20_000))],
    ids=["a leap from 5 to 1,000", "many standard deviations"],
)
def test_it_equals_the_triple_sum_where_the_posterior_lies(mean, first, spacing, likely, x64):
    a, s, b = (start + spacing * np.arange(SIZE * 1.0) for start in first)
    message, zeros = stats.poisson.logpmf(a, mean), np.zeros((1, SIZE))
    crossing = Crossing(a[None], s[None], b[None], *np.array(likely, float)[:, None])
    found = jax.jit(through_both)(message[None], zeros, np.log(0.5 * a)[None], crossing, zeros, np.zeros(1))[0]
    near = np.abs(b - sum(likely)).argsort()[:20]
    terms = (message[:, None] + stats.binom.logpmf(s, a[:, None], 0.5))[..., None]
    terms = terms + stats.poisson.logpmf(b[near] - s[:, None], 0.5 * a[:, None, None])
    np.testing.assert_allclose(found[near], special.logsumexp(terms, (0, 1)), atol=1e-8)
