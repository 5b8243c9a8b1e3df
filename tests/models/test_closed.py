"""Every mixture, observation and kernel of the closed model, against direct sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.models.closed import layout
from nmix_jax.models.closed.likelihood import KFree, Stepped, Summed, Tallied
from tests import direct

CASES = [(*variant, kernel) for variant in direct.VARIANTS[:3] for kernel in (KFree, Tallied)]
CASES += [(*variant, Summed) for variant in direct.VARIANTS[3:]]
CASES += [(mixture, "betabinomial", Stepped) for mixture in ("poisson", "negbin")]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0]}-{case[1]}-{case[2].__name__}")
def case(request, monkeypatch, x64):
    """A model's parameter names, and a maker of its surface on one kernel and one compiled shape."""
    mixture, observation, kernel = request.param
    monkeypatch.setattr(layout, "capacity", lambda design, most_rows: (16, 1024))
    monkeypatch.setattr(layout, "_WIDEST", 1024 if kernel is KFree else 0)
    if kernel is Stepped:  # Small abundances are then stepped through, and large ones fall back on the general sum.
        monkeypatch.setattr(layout, "_LEAST_STEPPED_ROWS", 0)
        monkeypatch.setattr(layout, "_MOST_STEPPED_COUNT", np.inf)
    model = nm.Closed("~ offset(a)", "~ offset(d)", mixture=mixture, observation=observation)
    names = [parameter.name for parameter in model.parameters]

    def surface(counts, a=0.0, d=0.0):
        a, d = np.broadcast_to(a, len(counts)), np.broadcast_to(d, np.shape(counts))
        survey = nm.Survey.from_arrays(counts, site_covariates={"a": a}, visit_covariates={"d": d})
        made = Surface(Problem.of(model, model.design(survey)), np.zeros(len(names)))
        assert {type(block.likelihood) for block in made.blocks} == {kernel}
        return made

    return names, surface


def test_value_gradient_and_hessian(case):
    names, surface = case
    for seed, abundance in enumerate([0.4, 4, 25]):
        rng = np.random.default_rng(seed)
        counts = direct.poisson_counts(seed, abundance, sites=6, visits=4)
        counts[rng.random(counts.shape) < 0.2] = counts[0] = np.nan
        a, d = rng.normal(0, 0.3, 6), rng.normal(0, 0.7, (6, 4))
        theta = np.r_[np.log(abundance), 0, 1.5, 1][: len(names)] + rng.normal(0, 0.3, len(names))

        def expected(theta, counts=counts, a=a, d=d, largest=int(120 + 20 * abundance)):
            eta = dict(zip(names, [theta[0] + a, theta[1] + d, *theta[2:]], strict=True))
            return -direct.loglik(counts, eta, largest).sum()

        point = surface(counts, a, d)(theta)
        assert point.value == pytest.approx(expected(theta), rel=0, abs=1e-8)
        assert_allclose(point.gradient, direct.gradient(expected, theta), rtol=1e-7, atol=1e-7)
        assert_allclose(point.hessian, direct.hessian(expected, theta), rtol=1e-6, atol=1e-6)


def test_extremes_are_finite(case):
    names, surface = case
    made = surface([[0, 0, 0], [2, np.nan, 3], [np.nan] * 3, [7, 7, 7], [0, 40, 1]])
    for abundance in (-30, 1, np.log(1e9)):
        for detection in (-40, -20, 0, 40):
            for rest in (-8, 0, 25):
                assert made(np.array([abundance, detection, rest, rest], float)[: len(names)]).finite


def test_the_far_end_of_the_ridge(case):
    """With λ = 1e9 and λp = 2, counts are Poisson given the mixture's multiplier and the visit's p."""
    names, surface = case
    y = np.array([2, 3])
    at = {"abundance": np.log(1e9), "detection": np.log(2e-9), "precision": 45, "dispersion": 1, "zero_inflation": 0}
    expected = stats.poisson.logpmf(y, 2).sum() + np.log(0.5) * ("zero_inflation" in names)
    if "dispersion" in names:
        expected = stats.nbinom.logpmf(5, np.e, np.e / (np.e + 4)) + stats.binom.logpmf(2, 5, 0.5)
    assert -surface([y])(np.array([at[name] for name in names])).value == pytest.approx(expected, abs=1e-5)


def test_a_thousand_visits(case):
    names, surface = case
    counts = np.random.default_rng(3).binomial(6, 0.1, (1, 1000))
    theta = np.array([1.5, -2, 1, 1])[: len(names)]
    point = surface(counts)(theta)
    assert point.finite
    assert -point.value == pytest.approx(direct.loglik(counts, dict(zip(names, theta, strict=True)))[0], abs=1e-8)


@pytest.mark.parametrize(("mixture", "observation"), direct.VARIANTS)
def test_simulator_follows_the_likelihood(mixture, observation):
    model, sites = nm.Closed(mixture=mixture, observation=observation), 20_000
    coef = dict(zip([p.name for p in model.parameters], [0.9, 0.3, 0.6, -0.4], strict=False))
    drawn = nm.simulate(model, nm.Survey.from_arrays(np.zeros((sites, 2))), coef, seed=1).counts.reshape(sites, 2)
    pairs = np.indices((8, 8)).reshape(2, -1).T
    expected = sites * np.exp(direct.loglik(pairs, coef))
    observed = (drawn[:, None] == pairs).all(2).sum(0)[expected > 5]
    expected = expected[expected > 5]
    assert stats.chisquare([*observed, sites - observed.sum()], [*expected, sites - expected.sum()]).pvalue > 1e-3


def test_simulation_is_seeded_and_keeps_missed_visits():
    design = pd.DataFrame({"site": np.repeat(range(30), 2), "visit": [1, 2] * 30, "count": [np.nan] + [0] * 59})
    coef = {"abundance": 2, "detection": special.logit(0.5)}
    first, again, other = (nm.simulate(nm.Closed(), design, coef, seed=seed).counts for seed in (1, 1, 2))
    assert_allclose(first, again)
    assert np.isnan(first).tolist() == [True] + [False] * 59
    assert (first[1:] != other[1:]).any()


@pytest.mark.parametrize(
    ("coef", "message"),
    [
        ({"abundance": [1, 2], "detection": 0}, "abundance needs 1 coefficient"),
        ({"abundance": 1}, "detection needs 1 coefficient"),
        ({"abundance": "many", "detection": 0}, "must be numbers"),
        ({"abundance": 50, "detection": 0}, "link scale"),
    ],
)
def test_simulation_refuses(coef, message):
    with pytest.raises(nm.InputError, match=message):
        nm.simulate(nm.Closed(), nm.Survey.from_arrays([[0, 0]]), coef)


def test_the_kernel_is_chosen_site_by_site():
    model = nm.Closed()
    problem = Problem.of(model, model.design(nm.Survey.from_arrays([[1, 2], [4100, 3950]])))
    blocks = Surface(problem, np.zeros(2)).blocks
    assert [(type(b.likelihood), b.sites[b.sites >= 0].tolist()) for b in blocks] == [(KFree, [0]), (Tallied, [1])]


@pytest.mark.parametrize(
    ("options", "count", "message"),
    [
        ({"mixture": "negbinom"}, 1, "Did you mean 'negbin'"),
        ({"dispersion": "~ 1"}, 1, "Unknown parameter or option 'dispersion'"),
        ({"max_abundance": 2.5}, 1, "whole number"),
        ({"max_abundance": 3}, 4, "N is at least 4"),
        ({"max_abundance": 10**10}, 1, "too large for memory"),
        ({}, 1e12, "limit is 100,000,000"),
    ],
)
def test_refusals(options, count, message):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(nm.Closed(**options), nm.Survey.from_arrays([[count, 1]]))
