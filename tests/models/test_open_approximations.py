"""The two approximate likelihoods against their papers' formulas."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.kernels.grid_steps import normal_transition_matrix
from tests import direct_open as direct


def exact_step(a, b, survival, gains):
    return stats.binom.pmf(np.arange(a + 1), a, survival) @ stats.poisson.pmf(b - np.arange(a + 1), gains)


def parker_step(a, b, survival, gains):
    if a == 0 or survival in (0, 1) or gains == 0 or (a < (b - 0.25 * gains) / 2 and a < (1.75 * gains - b) / 2):
        return exact_step(a, b, survival, gains)
    variance = a * survival * (1 - survival)
    mean = (a * survival * gains + (b - gains) * variance) / (variance + gains)
    sd = np.sqrt(variance * gains / (variance + gains))
    weight = (
        sd / np.sqrt(2 * np.pi * gains * variance) * np.exp(-0.5 * (a * survival + gains - b) ** 2 / (variance + gains))
    )
    return weight * (special.ndtr((min(a, b) - mean + 0.5) / sd) - special.ndtr((0.5 - mean) / sd))


@pytest.mark.parametrize(("survival", "gains"), [(0.6, 13.0), (0, 5), (1, 5), (0.6, 0), (1, 0)])
def test_normal_transitions_follow_parker(survival, gains, x64):
    with np.errstate(divide="ignore"):
        logit, log_gains = (np.full(32, np.clip(x, -690, 690)) for x in (special.logit(survival), np.log(gains)))
    wanted = [[parker_step(a, b, survival, gains) for b in range(32)] for a in range(32)]
    found = jax.jit(normal_transition_matrix, static_argnums=(2, 3))(logit, log_gains, 32, 8)
    np.testing.assert_allclose(found, wanted, atol=1e-13)


def normal_counts(coef, x, seasons=4):
    """The mean and covariance of two visits a season to one site, under autoregressive dynamics."""
    size, precision = np.exp(coef["dispersion"][0]), np.exp(coef["precision"][0])
    survival, births = special.expit(np.dot(coef["survival"], [1, x])), np.exp(coef["recruitment"][0])
    p, arrivals = special.expit(coef["detection"][0]), np.exp(coef["immigration"][0])
    means = [np.exp(coef["abundance"][0])]
    variances = [means[0] + means[0] ** 2 / size]
    for _ in range(seasons - 1):
        variances.append(
            (survival + births) ** 2 * variances[-1] + (survival * (1 - survival) + births) * means[-1] + arrivals
        )
        means.append((survival + births) * means[-1] + arrivals)
    when, means, variances = np.arange(seasons).repeat(2), np.array(means), np.array(variances)
    shared = (
        p**2 * variances[np.minimum.outer(when, when)] * (survival + births) ** np.abs(np.subtract.outer(when, when))
    )
    own = p * (1 - p) * (precision * means + variances + means**2) / (precision + 1)
    return p * means[when], shared + np.diag(own[when])


def test_gaussian_likelihood_and_information_equal_the_dense_normal():
    model = nm.Open(
        dynamics="autoreg",
        survival="~ x",
        immigration="~ 1",
        mixture="negbin",
        observation="betabinomial",
        likelihood="gaussian",
    )
    truth = {"abundance": [5], "recruitment": [-1.2], "survival": [0.2, 0.5], "immigration": [3]}
    truth |= {"detection": [0.5], "precision": [5], "dispersion": [2]}
    x = np.linspace(-1, 1, 60)
    design = direct.design(60, 4, 2).assign(x=x.repeat(8), count=np.where(np.arange(480) % 7, 0, np.nan))
    survey = nm.simulate(model, design, truth, seed=2)
    fit = nm.fit(model, survey, fixed={"detection": special.expit(0.5), "recruitment": np.exp(-1.2)})
    counts = survey.counts.reshape(60, 8)
    information = nm.fisher_information(fit)

    def moments(site, change=0):
        coef = fit.coef
        coef[fit.se > 0] += change
        mean, covariance = normal_counts({name: coef[name].to_numpy() for name in truth}, x[site])
        seen = ~np.isnan(counts[site])
        return mean[seen], covariance[np.ix_(seen, seen)]

    loglik = sum(stats.multivariate_normal.logpdf(y[~np.isnan(y)], *moments(site)) for site, y in enumerate(counts))
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    # Along any direction, the information is the curvature of the Kullback-Leibler divergence.
    step, divergence = 1e-4 * np.random.default_rng(0).normal(size=len(information)), 0
    for site in range(60):
        (mean, covariance), (moved, other) = moments(site), moments(site, step)
        ratio = np.linalg.solve(other, covariance)
        divergence += (
            np.trace(ratio)
            - len(mean)
            - np.linalg.slogdet(ratio)[1]
            + (moved - mean) @ np.linalg.solve(other, moved - mean)
        )
    assert step @ information @ step == pytest.approx(divergence, rel=2e-3)
    assert np.abs((fit.coef - np.concatenate(list(truth.values()))) / fit.se)[fit.se > 0].max() < 3.5


def test_closed_gaussian_is_exchangeable_normal_and_warns_of_small_counts():
    counts = np.array([[3, 1, 2], [0, 4, 1]])
    with pytest.warns(nm.FitWarning, match="too small"):
        fit = nm.fit(
            nm.Closed(likelihood="gaussian"), nm.Survey.from_arrays(counts), fixed={"abundance": 5, "detection": 0.4}
        )
    covariance = 5 * 0.4**2 + 5 * 0.4 * 0.6 * np.eye(3)
    assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(counts, [2] * 3, covariance).sum())
    np.testing.assert_allclose(fit.latent()["mean"], 5 + np.linalg.solve(covariance, (counts - 2).T).sum(0) * 5 * 0.4)


def test_normal_transitions_warn_near_their_limits():
    fixed = {"abundance": 20, "recruitment": 0.2, "survival": 0.99, "detection": 0.5}
    with pytest.warns(nm.FitWarning, match="recruitment is near 0 and survival is near 0 or 1"):
        nm.fit(nm.Open(likelihood="normal-transitions"), direct.survey_of([[[9], [11], [10]]]), fixed=fixed)
