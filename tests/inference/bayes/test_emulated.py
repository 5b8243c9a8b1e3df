"""Sampling through an emulator, against integration on a grid."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.inference.bayes import emulated, routes
from nmix_jax.inference.bayes.emulator import Emulator
from nmix_jax.inference.bayes.narrowest import NarrowestRange
from nmix_jax.inference.results.result import state_of
from tests import direct, direct_open

COUNTS = direct.poisson_counts(1, sites=25)
SURVEY = nm.Survey.from_arrays(COUNTS)
PRIORS = {"abundance": dist.Normal(1, 1), "detection": dist.Uniform(-1, 0.5)}
OPTIONS = {"priors": PRIORS, "chains": 2, "draws": 1500, "seed": 1, "emulate": True}


@pytest.fixture(scope="module")
def posterior():
    return nm.sample(nm.Closed(), SURVEY, **OPTIONS)


def exact_density(level, logit):
    joint = direct.log_joint(COUNTS, {"abundance": level, "detection": logit}, 50)
    return special.logsumexp(joint, 1).sum() + stats.norm.logpdf(level, 1, 1)


@pytest.fixture(scope="module")
def moments():
    values = np.array([x.ravel() for x in np.meshgrid(np.linspace(0.5, 2.6, 43), np.arange(-0.975, 0.5, 0.05))])
    weights = special.softmax([exact_density(*at) for at in values.T])
    return values @ weights, np.sqrt(values**2 @ weights - (values @ weights) ** 2)


def assert_agrees(posterior, moments):
    mean, sd = moments
    assert (np.abs(posterior.coef - mean) < 4 * sd / np.sqrt(posterior.summary()["ess"])).all()
    np.testing.assert_allclose(posterior.se, sd, rtol=0.1)


def test_an_emulator_covers_the_level_tail_of_a_rate(x64):
    """A count of 3 whose mean is the sum of two rates, of which the second may well be 0."""

    def log_likelihood(thetas):
        rates = np.exp(thetas)
        total = rates.sum(1, keepdims=True)
        return 3 * np.log(total[:, 0]) - total[:, 0] - 8 * thetas[:, 0] ** 2, rates * (3 / total - 1) - [16, 0] * thetas

    thetas = np.random.default_rng(0).normal([0, -1.5], [0.3, 1.3], (70, 2))
    emulator = Emulator.through(thetas[:50], *log_likelihood(thetas[:50]), 64)
    unseen = np.vstack([thetas[50:], [0.1, -25]])
    errors = np.abs(np.array([emulator(theta) for theta in unseen]) - log_likelihood(unseen)[0])
    assert np.median(errors) < 1e-3
    # The last is 18 standard deviations out, and would still be accepted four times in five.
    assert np.exp(-errors.max()) > 0.8


def test_moments_equal_the_grids(posterior, moments):
    assert_agrees(posterior, moments)
    assert posterior.summary()["ess"].min() > 2000


def test_the_statistics_hold_the_exact_density(posterior):
    level, logit = posterior.draws.to_numpy()[:20].T
    want = [exact_density(*at) for at in zip(level, logit, strict=True)] + np.log((logit + 1) * (0.5 - logit))
    assert np.ptp(posterior.to_arviz()["sample_stats"]["lp"].values[0, :20] - want) < 1e-8


@pytest.mark.filterwarnings("ignore::nmix_jax.errors.FitWarning")
def test_a_wrong_emulator_costs_draws_and_not_accuracy(moments, monkeypatch):
    def shifted(*arguments):
        emulator = emulated.train(*arguments)
        return replace(emulator, centre=emulator.centre + np.array([0.1, 0]))

    monkeypatch.setattr(routes, "train", shifted)
    got = nm.sample(nm.Closed(), SURVEY, **OPTIONS | {"draws": 4000})
    assert state_of(got).chains.statistics["emulator_error"].std() > 0.6
    assert_agrees(got, moments)


def test_an_underrated_draw_is_reported():
    assert not emulated.emulator_doubts({"emulator_error": np.array([[7.0, 7.2, 5.0, 20.0]])})
    assert "emulate=False" in emulated.emulator_doubts({"emulator_error": np.array([[7.0, 7.2, 1.0, 7.1]])})[0]


def test_without_a_usable_emulator_plain_nuts_runs(monkeypatch):
    monkeypatch.setattr(emulated, "_mean_error", lambda emulator, points: 3.0)
    plain = nm.sample(nm.Closed(), SURVEY, **OPTIONS | {"emulate": False})
    assert nm.sample(nm.Closed(), SURVEY, **OPTIONS).draws.equals(plain.draws)


def test_a_killed_run_resumes_with_the_same_draws(posterior, tmp_path, monkeypatch):
    path, value, calls = tmp_path / "run.npz", NarrowestRange.value, []

    def counting(*arguments, **options):
        calls.append(1)
        if 1500 < len(calls) < 1600:
            raise KeyboardInterrupt
        return value(*arguments, **options)

    monkeypatch.setattr(NarrowestRange, "value", counting)
    with pytest.raises(KeyboardInterrupt):
        nm.sample(nm.Closed(), SURVEY, **OPTIONS, checkpoint=path)
    calls[:] = [1] * 2000
    assert nm.sample(nm.Closed(), SURVEY, **OPTIONS, checkpoint=path).draws.equals(posterior.draws)
    assert len(calls) - 2000 < 2000


def test_each_draw_gets_the_range_of_n_that_it_needs():
    """One count of 2 and a vague prior: the posterior reaches far beyond the grid that suits its mode."""
    survey, fixed = direct_open.survey_of([[[np.nan], [2]]]), {"recruitment": 0, "survival": 0.5, "detection": 0.1}
    priors = {"abundance": dist.Normal(3, 1)}
    got = nm.sample(nm.Open(), survey, fixed=fixed, priors=priors, chains=1, draws=1000, seed=1, emulate=True)
    level = got.draws["abundance"].to_numpy().ravel()
    want = stats.poisson.logpmf(2, 0.05 * np.exp(level)) + stats.norm.logpdf(level, 3, 1)
    assert np.exp(level.max()) > 120
    np.testing.assert_allclose(state_of(got).chains.statistics["lp"].ravel(), want, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (nm.Closed("~ (1|site)"), {}, "without random effects"),
        (nm.Closed(), {"method": "variational"}, "method='nuts'"),
        (nm.Closed(), {"emulate": "yes"}, "True, False or None"),
    ],
)
def test_what_cannot_be_emulated_is_named(model, options, words):
    with pytest.raises(nm.InputError, match=words):
        nm.sample(model, SURVEY, **{"emulate": True} | options)
