"""Effects of sites and visits are integrated accurately, and any other approximation is tested, against fine grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.inference.effects.accuracy import first_quadrature
from nmix_jax.inference.effects.integral import Integral
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.estimate import LAPLACE
from nmix_jax.inference.results.result import state_of
from nmix_jax.kernels import normal_integral
from tests import direct

Z = np.linspace(-8, 8, 321)
WEIGHTS = stats.norm.pdf(Z) * (Z[1] - Z[0])
N = np.arange(80)


def plan(**axes):
    return pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)


def integral(model, survey, at, quadrature=None):
    problem = Problem.of(model, model.design(survey))
    return Integral(problem, np.array(at), quadrature or first_quadrature(problem))


def by_site_effect(counts, at):
    """The joint probability of each site's counts, N and effect on detection, shaped (sites, N, Z)."""
    chance = stats.binom.pmf(
        np.arange(counts.max() + 1)[:, None, None], N[:, None], special.expit(at[1] + np.exp(at[2]) * Z)
    )
    return chance[counts.astype(int)].prod(1) * stats.poisson.pmf(N, np.exp(at[0]))[:, None] * WEIGHTS


@pytest.fixture(scope="module")
def site_fit():
    model, truth = nm.Closed(detection="~ (1|site)"), {"abundance": 1.0, "detection": -0.5}
    survey = nm.simulate(model, plan(site=range(60), visit=range(4)), truth, sd={"detection|site": 1.5}, seed=3)
    fit = nm.fit(model, survey)
    return fit, np.append(fit.coef, np.log(fit.variance_components()["estimate"])), survey.counts.reshape(60, 4)


@pytest.mark.parametrize(("peaks", "sd"), [([0.0], 5.0), ([-1.5, 1.5], 0.5), ([3.0], 1e-3), ([14.0], 0.1)])
def test_the_rule_finds_wide_double_narrow_and_distant_peaks(peaks, sd, x64):
    import jax

    def log_likelihood(u):
        return jax.nn.logsumexp(-0.5 * ((u - np.array(peaks)) / sd) ** 2, -1)

    nodes = normal_integral.place(log_likelihood, normal_integral.Rule.of(65, 1), 1)
    exact = special.logsumexp(stats.norm.logpdf(peaks, scale=np.hypot(1, sd))) + np.log(sd * np.sqrt(2 * np.pi))
    assert special.logsumexp(log_likelihood(nodes.effects) + nodes.log_weight) == pytest.approx(exact, abs=1e-6)


def test_a_site_effect_on_detection_gives_the_true_maximum(site_fit):
    fit, at, counts = site_fit

    def loglik(at):
        return np.log(by_site_effect(counts, at).sum((1, 2))).sum()

    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik(at), abs=2e-3)
    covariance = np.linalg.inv(-direct.hessian(loglik, at))
    np.testing.assert_allclose(covariance @ direct.gradient(loglik, at), 0, atol=2e-3)
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(covariance))[:2], rtol=5e-3)
    assert "quadrature at each site" in repr(fit)


def test_abundance_and_effects_are_averaged_over_the_site_effect(site_fit, tmp_path):
    fit, at, counts = site_fit
    joint = by_site_effect(counts, at)
    joint /= joint.sum((1, 2), keepdims=True)
    latent, of_n = fit.latent(), joint.sum(2)
    np.testing.assert_allclose(latent["mean"], of_n @ N, rtol=1e-3)
    np.testing.assert_array_equal(latent["upper"], (of_n.cumsum(1) < 0.975).sum(1))
    np.testing.assert_allclose(fit.effects()["estimate"], np.exp(at[2]) * joint.sum(1) @ Z, atol=2e-3)
    rng = np.random.default_rng(0)
    totals = [state_of(fit).latent.draw(state_of(fit).centre(), rng).n.sum() for _ in range(200)]
    sd = np.sqrt((of_n @ N**2 - (of_n @ N) ** 2).sum())
    assert np.mean(totals) == pytest.approx((of_n @ N).sum(), abs=4 * sd / 200**0.5)
    assert np.std(totals) == pytest.approx(sd, rel=0.2)
    nm.save(fit, tmp_path / "fit.nmix")
    pd.testing.assert_frame_equal(nm.load(tmp_path / "fit.nmix").total(), fit.total())


def test_effects_on_both_parameters_of_a_site(site_fit, x64):
    fit, _, counts = site_fit
    at, z, n = [0.8, -0.3, -0.9, 0.2], Z[::4], np.arange(150)
    prior = stats.poisson.pmf(n[:, None], np.exp(at[0] + np.exp(at[2]) * z)) @ WEIGHTS[::4] * 4
    seen = stats.binom.pmf(counts[..., None, None], n[:, None], special.expit(at[1] + np.exp(at[3]) * z)).prod(1)
    surface = integral(nm.Closed("~ (1|site)", "~ (1|site)"), fit.survey, at)
    assert -surface(np.array(at), False).value == pytest.approx(np.log(seen @ WEIGHTS[::4] * 4 @ prior).sum(), abs=2e-3)


@pytest.mark.parametrize("observation", ["binomial", "poisson"])
def test_an_effect_for_each_observer_at_a_site_is_integrated_inside_the_sum(observation, site_fit, x64):
    """An observer's visits are not consecutive, and one of them is missing."""
    frame = site_fit[0].survey.to_frame().assign(observer=lambda x: x["visit"] % 2)
    frame.loc[5, "count"] = np.nan
    counts, at = frame["count"].to_numpy().reshape(60, 2, 2, 1, 1), np.array([1.0, -0.5, -0.1])

    def joint(at):
        eta = at[1] + np.exp(at[2]) * Z[::2]
        if observation == "binomial":
            chance = stats.binom.pmf(counts, N[:50, None], special.expit(eta))
        else:
            chance = stats.poisson.pmf(counts, N[:50, None] * np.exp(eta))
        return np.nanprod(chance, 1) * WEIGHTS[::2] * 2, stats.poisson.pmf(N[:50], np.exp(at[0]))

    def loglik(at):
        chance, prior = joint(at)
        return np.log(chance.sum(-1).prod(1) @ prior).sum()

    model = nm.Closed(detection="~ (1|site:observer)", observation=observation)
    surface = integral(model, nm.Survey.from_long(frame), at)
    point = surface(at, False)
    assert -point.value == pytest.approx(loglik(at), abs=2e-3)
    np.testing.assert_allclose(-point.gradient, direct.gradient(loglik, at), atol=2e-2)
    if observation == "binomial":
        chance, prior = joint(at)
        posterior = np.einsum("sonz,son,n->soz", chance, chance.sum(-1)[:, ::-1], prior)
        means = np.exp(at[2]) * (posterior @ Z[::2]) / posterior.sum(-1)
        np.testing.assert_allclose(surface.effects(at), means.ravel(), atol=1e-3)


def test_an_effect_for_each_count_of_a_glmm(site_fit, x64):
    survey, at = site_fit[0].survey, np.array([-0.2, 0.1])
    want = np.log(stats.poisson.pmf(survey.counts[:, None], np.exp(at[0] + np.exp(at[1]) * Z)) @ WEIGHTS).sum()
    assert -integral(nm.GLMM("~ (1|site:visit)"), survey, at)(at, False).value == pytest.approx(want, abs=2e-3)


@pytest.fixture(scope="module")
def nested():
    frame = plan(site=range(60), visit=range(4)).assign(region=lambda x: x["site"] // 2)
    model = nm.GLMM("~ (1|site) + (1|region)")
    survey = nm.simulate(model, frame, {"mean": -2.0}, sd={"mean|site": 1.2, "mean|region": 1.8}, seed=2)

    def loglik(at):
        """`at` is the intercept, and the log SDs of sites and of regions."""
        counts, log_mean = survey.counts.reshape(30, 2, 4), at[0] + np.exp(at[1]) * Z + np.exp(at[2]) * Z[::2, None]
        terms = counts.sum(2)[..., None, None] * log_mean - 4 * np.exp(log_mean)
        by_site = np.exp(terms - special.gammaln(counts + 1).sum(2)[..., None, None]) @ WEIGHTS
        return np.log(by_site.prod(1) @ WEIGHTS[::2] * 2).sum()

    return model, survey, loglik


def test_the_error_of_the_laplace_approximation_is_measured(nested, x64):
    model, survey, loglik = nested
    at = np.array([-3.0, 0.7, 0.7])
    surface = integral(model, survey, at, LAPLACE)
    error = loglik(at) + surface(at, False).value
    assert abs(error) > 0.4
    assert surface.laplace_error(at) == pytest.approx(error, abs=0.25)


def test_sites_within_regions_are_both_integrated(nested):
    model, survey, loglik = nested
    fit = nm.fit(model, survey)
    at = np.append(fit.coef, np.log(fit.variance_components()["estimate"]))
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik(at), abs=0.02)
    np.testing.assert_allclose(direct.gradient(loglik, at), 0, atol=0.05)


def test_slight_errors_that_add_up_are_a_caution_with_the_shift_that_they_cause():
    """Two sites share each effect, so the true likelihood is a product of integrals in one dimension."""
    frame = plan(site=range(400), visit=range(4)).assign(day=lambda x: x["site"] // 2 * 4 + x["visit"])
    model = nm.GLMM("~ (1|day)")
    survey = nm.simulate(model, frame, {"mean": 1.0}, sd={"mean|day": 0.7}, seed=1)
    with pytest.warns(nm.FitWarning, match="do not trust differences in AIC") as caught:
        fit = nm.fit(model, survey)

    def loglik(at):
        mean = np.exp(at[0] + np.exp(at[1]) * Z)
        return np.log(stats.poisson.pmf(survey.counts.reshape(200, 2, 4, 1), mean).prod(1) @ WEIGHTS).sum()

    at = np.append(fit.coef, np.log(fit.variance_components()["estimate"]))
    covariance = np.linalg.inv(-direct.hessian(loglik, at))
    shift = np.abs(covariance @ direct.gradient(loglik, at)) / np.diag(covariance) ** 0.5
    stated = float(str(caught[0].message).split("more than about ")[1].split()[0])
    assert fit.status == "converged"
    assert state_of(fit).estimate.integration_error == pytest.approx(loglik(at) - fit.loglik, abs=0.7)
    assert stated == pytest.approx(shift.max(), abs=0.2)


def test_a_poor_laplace_approximation_is_not_converged():
    """Each effect is shared by two sites, and each site has four, so no quadrature applies."""
    frame = plan(site=range(60), visit=range(4)).assign(day=lambda x: x["site"] // 2 * 4 + x["visit"])
    model = nm.GLMM("~ (1|day)")
    survey = nm.simulate(model, frame, {"mean": -3.0}, sd={"mean|day": 2.0}, seed=1)
    with pytest.warns(nm.FitWarning, match="Laplace approximation .* is off by"):
        fit = nm.fit(model, survey)
    counts = survey.counts.reshape(30, 2, 4, 1)
    mean = np.exp(fit.coef.item() + fit.variance_components()["estimate"].item() * Z)
    error = np.log(stats.poisson.pmf(counts, mean).prod(1) @ WEIGHTS).sum() - fit.loglik
    assert fit.status == "not_converged"
    assert state_of(fit).estimate.integration_error == pytest.approx(error, rel=0.2)
    plain = nm.fit(model, survey, quadrature=1)
    assert (plain.status, plain.loglik) == ("converged", pytest.approx(fit.loglik))
    assert "untested" in repr(plain)
