"""Random effects under maximum likelihood, against dense linear algebra and numerical integration."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import nmix_jax as nm
from nmix_jax.inference.effects.laplace import Marginal
from nmix_jax.inference.objective.problem import Problem
from tests import direct, direct_open


def layout(sites=12, visits=4):
    frame = pd.DataFrame(itertools.product(range(sites), range(visits)), columns=["site", "visit"])
    rng = np.random.default_rng(0)
    return frame.assign(
        region=frame["site"] // 3, observer=rng.integers(0, 3, len(frame)), x=rng.normal(size=len(frame))
    )


def dense_laplace(counts, fixed, columns, covariance):
    """The Laplace approximation of a Poisson GLMM, with every effect in one matrix."""
    precision = np.linalg.inv(covariance)
    effects = np.zeros(len(covariance))
    for _ in range(50):
        mean = np.exp(fixed + columns @ effects)
        curvature = columns.T @ (mean[:, None] * columns) + precision
        effects += np.linalg.solve(curvature, columns.T @ (counts - mean) - precision @ effects)
    joint = stats.poisson.logpmf(counts, mean).sum() - effects @ precision @ effects / 2
    return joint - np.linalg.slogdet(curvature @ covariance)[1] / 2


@pytest.mark.parametrize("shared", ["region", "observer"])
def test_nested_crossed_and_correlated_effects_equal_the_dense_approximation(shared, x64):
    frame, model = layout(), nm.GLMM(f"~ 1 + (1 + x|site) + (1|{shared})")
    survey = nm.simulate(model, frame, {"mean": 1.0}, sd={"mean|site": [0.5, 0.3], f"mean|{shared}": 0.4}, seed=1)
    sites, others = (pd.get_dummies(frame[name]).to_numpy(float) for name in ("site", shared))
    columns = np.hstack([np.stack([sites, sites * frame[["x"]].to_numpy()], -1).reshape(len(frame), -1), others])

    def dense(at):
        sd, correlation = np.exp(at[1:3]), at[3] / np.hypot(1, at[3])
        own = np.outer(sd, sd) * np.array([[1, correlation], [correlation, 1]])
        covariance = linalg.block_diag(*[own] * 12, np.exp(2 * at[4]) * np.eye(others.shape[1]))
        return dense_laplace(survey.counts, at[0], columns, covariance)

    at = np.array([0.8, -0.5, -1.0, 0.6, -0.7])
    point = Marginal(Problem.of(model, model.design(survey)), at)(at)
    assert -point.value == pytest.approx(dense(at), abs=1e-8)
    np.testing.assert_allclose(-point.gradient, direct.gradient(dense, at), atol=1e-6)
    np.testing.assert_allclose(-point.hessian, direct.hessian(dense, at), atol=1e-4)


@pytest.fixture(scope="module")
def site_effects():
    model = nm.Closed("~ 1 + (1|site)")
    return model, nm.simulate(
        model, layout(60), {"abundance": 1.0, "detection": 0.5}, sd={"abundance|site": 0.7}, seed=2
    )


def test_quadrature_finds_the_maximum_of_the_integrated_likelihood(site_effects):
    model, survey = site_effects
    fit, z, n = nm.fit(model, survey, quadrature=25), np.linspace(-7, 7, 281), np.arange(150)

    def integrated(at):
        prior = stats.poisson.pmf(n[:, None], np.exp(at[0] + np.exp(at[2]) * z)) @ stats.norm.pdf(z) * 0.05
        return np.log(stats.binom.pmf(survey.counts.reshape(60, 4, 1), n, special.expit(at[1])).prod(1) @ prior).sum()

    sd = fit.variance_components().loc[("abundance|site", "sd (Intercept)")]
    at = np.append(fit.coef, np.log(sd["estimate"]))
    assert (fit.status, fit.n_parameters) == ("converged", 3)
    assert fit.loglik == pytest.approx(integrated(at), abs=1e-6)
    np.testing.assert_allclose(direct.gradient(integrated, at), 0, atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-direct.hessian(integrated, at))))
    np.testing.assert_allclose([*fit.se, sd["se"] / sd["estimate"]], errors, rtol=1e-3)


def test_effects_are_modes_and_prediction_can_leave_them_out(site_effects):
    fit = nm.fit(*site_effects, quadrature=1)
    (level, logit), sd, counts = fit.coef, fit.variance_components()["estimate"].iloc[0], fit.survey.counts[None, :4]
    mode = optimize.minimize_scalar(
        lambda b: b**2 / (2 * sd**2) - direct.loglik(counts, {"abundance": level + b, "detection": logit})[0]
    ).x
    assert fit.effects().loc[("abundance|site", 0, "(Intercept)"), "estimate"] == pytest.approx(mode, abs=1e-6)
    assert fit.predict("abundance", {"site": [0]})["estimate"].iloc[0] == pytest.approx(np.exp(level + mode), rel=1e-6)
    np.testing.assert_allclose(fit.predict("abundance", effects=False)["estimate"], np.exp(level))
    total, draws = fit.total().iloc[0], fit.latent_draws(300, seed=1).sum(axis=1)
    assert draws.std() == pytest.approx(total["se"], rel=0.3)
    assert "sd (Intercept)" in repr(fit)


def test_each_simulation_draws_new_effects(site_effects):
    fit = nm.fit(*site_effects, quadrature=1)
    means = np.array([fit.simulate(seed=seed).counts.reshape(60, 4).mean(1) for seed in range(200)])
    assert abs(np.corrcoef(means.mean(0), fit.effects()["estimate"])[0, 1]) < 0.4
    sd = fit.variance_components()["estimate"].iloc[0]
    assert means.mean() == pytest.approx(
        np.exp(fit.coef.iloc[0] + sd**2 / 2) * special.expit(fit.coef.iloc[1]), rel=0.03
    )


def test_a_variance_of_zero_is_a_boundary():
    survey = nm.Survey.from_arrays(np.tile([1, 2, 3, 2], (12, 1)))
    with pytest.warns(nm.FitWarning, match=r"mean\|site has its sd \(Intercept\) at its limit of 0"):
        fit = nm.fit(nm.GLMM("~ (1|site)"), survey)
    assert fit.status == "boundary"
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(survey.counts, 2).sum(), abs=1e-6)
    with pytest.raises(nm.InputError, match="no N"):
        fit.latent()


def test_time_varying_detection_in_an_open_model():
    """Zhao and Royle's design: one visit a season, and a random effect of the season on detection."""
    model, truth = (
        nm.Open(detection="~ (1|season)"),
        {"abundance": 1.2, "recruitment": 0.0, "survival": 1.0, "detection": 0.4},
    )
    survey = nm.simulate(model, direct_open.design(64, 6), truth, sd={"detection|season": 0.8}, seed=5)
    fit = nm.fit(model, survey)
    assert fit.status == "converged"
    assert np.abs((fit.coef - list(truth.values())) / fit.se).max() < 3
    assert fit.variance_components()["lower"].iloc[0] < 0.8 < fit.variance_components()["upper"].iloc[0]
    assert np.corrcoef(fit.effects()["estimate"], survey.counts.reshape(64, 6).mean(0))[0, 1] > 0.9


def test_the_pure_function_takes_effects_and_offsets(site_effects, x64):
    (model, survey), shifts = site_effects, np.random.default_rng(0).normal(size=(2, 60)) / 2
    loglik = nm.log_likelihood(model, survey)
    got = jax.jit(loglik)(
        {"abundance": 1.0, "detection": 0.2, "abundance|site": shifts[0]}, offsets={"abundance": shifts[1]}
    )
    np.testing.assert_allclose(
        got, direct.loglik(survey.counts.reshape(60, 4), {"abundance": 1 + shifts.sum(0), "detection": 0.2})
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: nm.fit(nm.Closed(detection="~ (1|observer)"), s, quadrature=5), "one scalar random effect"),
        (lambda s: nm.fit(nm.Closed(), s, quadrature=5), "one scalar random effect"),
        (lambda s: nm.fit(nm.Closed("~ (1|observer)"), s), "changes between visits"),
        (lambda s: nm.simulate(nm.Closed("~ (1|site)"), s, {"abundance": 1, "detection": 0}), r"abundance\|site"),
    ],
)
def test_mistakes_are_named(call, words, site_effects):
    with pytest.raises(nm.InputError, match=words):
        call(site_effects[1])
