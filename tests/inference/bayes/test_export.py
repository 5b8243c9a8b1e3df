"""ArviZ's leave-one-out functions, on both of its major versions."""

import arviz
import numpy as np
import pytest

from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of


@pytest.fixture(scope="module")
def posterior(example_fit):
    mixing = np.ones(len(example_fit.coef))
    chains = Chains(state_of(example_fit).draws(400, np.random.default_rng(0)), (2, 200), {}, mixing, mixing, {}, ())
    return Posterior(state_of(example_fit).problem, chains)


@pytest.fixture(scope="module")
def data(posterior):
    return posterior.to_arviz(predictive=True)


@pytest.mark.parametrize(("name", "rows"), [("count", 1), ("counts", 4)])
def test_loo_pit_is_that_of_importance_sampling_without_the_site(posterior, data, name, rows):
    old = arviz.__version__.startswith("0.")
    found = np.asarray(arviz.loo_pit(data, y=name) if old else arviz.loo_pit(data)[name])
    observed = posterior.survey.counts.reshape(-1, rows).sum(1)
    replicates = data["posterior_predictive"]["count"].values.reshape(400, -1, rows).sum(2)
    weights = np.exp(-state_of(posterior).pointwise).repeat(4 // rows, 1)
    below, at_most = (np.average(x, 0, weights) for x in (replicates < observed, replicates <= observed))
    assert found.shape == observed.shape
    assert ((below - 0.02 < found) & (found < at_most + 0.02)).all()  # ArviZ 1 breaks ties at random.


def test_loo_still_leaves_out_sites(posterior, data):
    found, plain = (arviz.loo(x, pointwise=True) for x in (data, posterior.to_arviz()))
    assert found.n_data_points == 150
    assert found.se == plain.se
