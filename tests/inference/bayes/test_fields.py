"""The sampler's coordinates for smooths and fields, and its posterior."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nmix_jax as nm
from nmix_jax.data.design.matern import Matern
from nmix_jax.inference.bayes.bases import PartlyCentred, Roots
from nmix_jax.inference.results.result import state_of
from tests import direct
from tests.direct_fields import laplace, matern

RNG = np.random.default_rng(1)
POINTS = RNG.uniform(0, 100, (25, 2))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_interpolated_roots_give_the_covariance_and_its_gradient(nu, x64):
    roots = Roots.of(Matern.at(POINTS, nu))
    for scale in np.geomspace(1, 3000, 15):
        factor = roots.factor(np.log([2, scale]))
        assert_allclose(factor @ factor.T, matern(POINTS, POINTS, nu, 2, scale), atol=4 * 3e-4)
    at = np.append(np.log([2, 31]), np.linspace(-1, 1, 25))
    slopes = jax.grad(lambda at: (jax.device_put(roots).times(at[:2], at[2:]) ** 2).sum())(at)
    assert_allclose(
        slopes, direct.gradient(lambda at: ((roots.factor(at[:2]) @ at[2:]) ** 2).sum(), at, 1e-4), atol=1e-6
    )


def test_partial_centring_reports_its_jacobian(x64):
    rng = np.random.default_rng(2)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    bases = PartlyCentred(axes, np.array([0, 2, 50.0]), *(rng.normal(size=shape) for shape in ((3, 2), 3, (3, 2))))
    jacobian, reported = jax.jacfwd(bases.__call__, 1, has_aux=True)(rng.normal(size=2), rng.normal(size=3))
    assert reported == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_the_posterior_is_that_of_a_grid_over_the_hyperparameters():
    """With counts this large, the Laplace approximation of the field and the intercept is as good as exact."""
    field = np.linalg.cholesky(matern(POINTS, POINTS, 1.5, 0.6, 30)) @ RNG.normal(size=25)
    counts = RNG.poisson(np.exp(4 + field))
    table = pd.DataFrame({"site": range(25), "x": POINTS[:, 0], "y": POINTS[:, 1], "count": counts})
    from numpyro.distributions import LogNormal, Normal

    priors = {"mean": Normal(4, 1), "mean|gp(x, y)": {"sd": LogNormal(-0.5, 0.5), "range": LogNormal(3.4, 0.5)}}
    posterior = nm.sample(nm.GLMM("~ gp(x, y)"), nm.Survey.from_long(table), chains=2, priors=priors, seed=1)
    new = np.array([[50.0, 50], [150, 50]])
    grid = np.stack(np.meshgrid(np.linspace(-2, 1, 19), np.linspace(1.8, 5, 19)), -1).reshape(-1, 2)
    log_weights, means, variances = [], [], []
    for logs in grid:
        value, dual, inverse = laplace(counts, 4.0, 1 + matern(POINTS, POINTS, 1.5, *np.exp(logs)))
        cross = 1 + matern(new, POINTS, 1.5, *np.exp(logs))
        log_weights.append(value + stats.norm.logpdf(logs, [-0.5, 3.4], 0.5).sum())
        means.append(4 + cross @ dual)
        variances.append(1 + np.exp(2 * logs[0]) - np.diag(cross @ inverse @ cross.T))
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    drawn = state_of(posterior).chains.draws.hyperparameters
    sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert (np.abs(drawn.mean(0) - weights @ grid) < 0.15 * sd).all()
    assert_allclose(drawn.std(0), sd, rtol=0.1)
    limits = np.log(
        posterior.predict("mean", {"x": new[:, 0], "y": new[:, 1]}, level=0.8)[["lower", "upper"]].to_numpy()
    )
    below = [weights @ stats.norm.cdf(limit, means, np.sqrt(variances)) for limit in limits.T]
    assert_allclose(below, [[0.1, 0.1], [0.9, 0.9]], atol=0.03)
