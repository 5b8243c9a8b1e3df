"""`nm.log_likelihood` far from the parameters that the counts suggest."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import nmix_jax as nm
from nmix_jax.inference.objective import fallback, reserves
from nmix_jax.models.model import Plan
from tests import direct_wide

pytestmark = pytest.mark.usefixtures("x64")

COUNTS = np.array([[[2, 1], [0, 3], [1, 1]], [[0, 0], [0, 0], [0, 0]], [[7, 9], [2, 3], [12, 10]]], float)
PAIRED = np.array([[[[2, 1]], [[0, 3]]], [[[0, 0]], [[0, 0]]], [[[7, 4]], [[5, 9]]]], float)
ORDINARY = {"abundance": 1.5, "growth": 0.1, "detection": 0.2}
SELDOM_SEEN = {"abundance": np.log(90), "growth": 0.1, "detection": special.logit(0.02)}


def trend(**options):
    return nm.log_likelihood(nm.Open(dynamics="trend"), nm.Survey.from_arrays(COUNTS), **options)


def direct_trend(link):
    return direct_wide.open_model(COUNTS, "trend", link, 500)


def test_seeded_extremes_under_jit(monkeypatch):
    monkeypatch.setattr(reserves, "_MOST_RESERVES", 1)  # test_open.py reaches the windows, which are slow to compile.
    model, rng = nm.Open(mixture="zip"), np.random.default_rng(1)
    loglik = jax.jit(nm.log_likelihood(model, nm.Survey.from_arrays(COUNTS)))
    links = [direct_wide.extreme_link(list(model.formulas), rng, 120) for _ in range(8)]
    # The second site's zeros are as likely among 300 animals as where there are none.
    links.append(
        {"abundance": np.log(300), "recruitment": -7.0, "survival": 0.0, "detection": -6.5, "zero_inflation": 0.0}
    )
    for link in links:
        assert_allclose(loglik(link), direct_wide.open_model(COUNTS, "constant", link, 600), 1e-9, 1e-8, err_msg=link)


def test_derivatives_and_vmap_in_a_reserve(monkeypatch):
    monkeypatch.setattr(reserves, "_MOST_RESERVES", 1)
    loglik, direction = trend(), {"abundance": 1.0, "growth": -0.5, "detection": 0.7}

    def derivatives(link):
        (value, gradient), (_, bent) = jax.jvp(jax.value_and_grad(lambda x: loglik(x).sum()), (link,), (direction,))
        return [value, *(sum(part[name] * direction[name] for name in link) for part in (gradient, bent))]

    links = [ORDINARY, SELDOM_SEEN, ORDINARY | {"abundance": 9.0, "detection": -8.0}]
    found = np.transpose(jax.jit(jax.vmap(derivatives))(jax.tree.map(lambda *x: np.array(x), *links)))
    for link, got in zip(links[:2], found, strict=False):
        assert_allclose(got, direct_wide.along(lambda x: direct_trend(x).sum(), link, direction), rtol=1e-6)
    assert np.isnan(found[2]).all()


def test_a_site_that_underflows_spoils_no_other():
    model = nm.Open(dynamics="trend", max_abundance=15)
    design = model.design(nm.Survey.from_arrays([[[1], [0]], [[1], [15]]]))
    (block,) = model.blocks(design, Plan(tight=True))
    eta = block.eta(design, design.linear({"abundance": [0.0], "growth": [-60.0], "detection": [0.0]}))

    def first_site(eta):
        loglik, missed = fallback.share_missed(block.likelihood, eta, jax.numpy.ones(2, bool))
        return loglik[0], missed

    gradient, missed = jax.jit(jax.grad(first_site, has_aux=True))(eta)
    assert missed[0] < 1e-10 < missed[1]
    assert_allclose(gradient["abundance"], [0.5, 0], atol=1e-9)  # Its one count is Poisson(λp).
    assert np.isfinite(gradient["growth"]).all()


def test_a_reserve_is_not_run_under_vmap_unless_it_is_needed():
    calls = []

    def attempt():
        jax.debug.callback(lambda: calls.append(1))
        return np.ones(2), np.ones(2, bool)

    batched = jax.vmap(lambda wanted: fallback._if_any(wanted, attempt, float)[0])
    assert not batched(np.zeros((3, 2), bool)).any()
    assert batched(np.eye(3, 2, dtype=bool))[0].all()
    jax.effects_barrier()
    assert calls == [1]


def test_concrete_values_and_near_need_no_reserve():
    want = direct_trend(SELDOM_SEEN)
    assert np.isnan(jax.jit(trend(reserves=False))(SELDOM_SEEN)).all()
    assert_allclose(trend(reserves=False)(SELDOM_SEEN), want, atol=1e-8)
    assert_allclose(trend()(SELDOM_SEEN | {"abundance": 0.0}, offsets={"abundance": np.log([90] * 3)}), want, atol=1e-8)
    assert_allclose(jax.jit(trend(near=[ORDINARY, SELDOM_SEEN], reserves=False))(SELDOM_SEEN), want, atol=1e-8)


def test_two_states_at_low_detection():
    loglik = nm.log_likelihood(nm.Multistate(states=["a", "b"]), nm.Survey.from_arrays(PAIRED, categories=["a", "b"]))
    link = {"abundance": np.log([60, 30]), "survival": [1.0, 0.5], "transition": [-1.0, 0.0], "recruitment": [2.0, 1.0]}
    link["detection"] = special.logit([0.03, 0.05])
    assert_allclose(loglik(link), direct_wide.two_states(PAIRED, link), atol=1e-8)


def test_a_coefficient_at_its_limit():
    loglik = nm.log_likelihood(nm.Closed(), nm.Survey.from_arrays([[2, 2], [0, 0]]))
    assert_allclose(loglik({"abundance": 0.0, "detection": np.inf}), [-1 - np.log(2), -1])
