"""The epidemic model against a dense multivariate normal, and its simulator against the same moments."""

import json

import jax
import numpy as np
import pytest
from scipy.special import expit

import nmix_jax as nm
from nmix_jax.models.spatial.epidemic import Epidemic
from tests.direct_spatial import dense_cases, slopes
from tests.given_counts import latent_at

PAIRS = [(1, 2), (2, 3), (3, 4), (1, 3)]  # Region 5 is an island.
ADJACENT = np.pad([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]], (0, 1))
PEOPLE, RAIN = np.random.default_rng(0).uniform(2e4, 9e4, (5, 4)), np.random.default_rng(1).normal(size=(5, 4))
EFFORT = np.random.default_rng(2).normal(size=(5, 4, 2))
FORMULAS = {"transmission": "~ rain", "detection": "~ effort"}
COEF = {"prevalence": [-6.0], "survival": [-0.2], "transmission": [-0.5, 0.2], "detection": [0.4, 0.3]}


def survey_of(counts, people=PEOPLE):
    covariates = {"population": people, "rain": RAIN}
    return nm.Survey.from_arrays(counts, season_covariates=covariates, visit_covariates={"effort": EFFORT})


COMPLETE = nm.simulate(Epidemic(neighbours=PAIRS, **FORMULAS), survey_of(0 * EFFORT), COEF, seed=1).counts
COMPLETE = COMPLETE.reshape(5, 4, 2)
GAPPY = COMPLETE.copy()
GAPPY[1] = GAPPY[:, 2] = GAPPY[0, 0] = GAPPY[3, 1, 0] = np.nan


def direct(counts, coef, include_self=True):
    weights = ADJACENT + np.eye(5) * include_self
    return dense_cases(
        counts,
        weights / np.maximum(weights.sum(1, keepdims=True), 1),
        PEOPLE,
        np.exp(coef["prevalence"][0]),
        expit(coef["survival"][0]),
        np.exp(coef["transmission"][0] + coef["transmission"][1] * RAIN),
        expit(coef["detection"][0] + coef["detection"][1] * EFFORT),
    )


@pytest.mark.parametrize(("counts", "include_self"), [(COMPLETE, True), (GAPPY, True), (GAPPY, False)])
def test_values_and_gradients_are_those_of_the_dense_normal(x64, counts, include_self):
    loglik = nm.log_likelihood(Epidemic(neighbours=PAIRS, include_self=include_self, **FORMULAS), survey_of(counts))
    by_site, pull_back = jax.vjp(loglik, {name: np.array(value) for name, value in COEF.items()})
    assert by_site.sum() == pytest.approx(direct(counts, COEF, include_self)[0], abs=1e-8)
    assert ((by_site == 0) == np.isnan(counts).all((1, 2))).all()
    (gradient,) = pull_back(np.ones(5))
    for name, slope in slopes(lambda coef: direct(counts, coef, include_self)[0], COEF).items():
        np.testing.assert_allclose(gradient[name], slope, rtol=1e-6)


def test_true_cases_given_the_counts_have_the_dense_mean_and_covariance(x64):
    model, rng = Epidemic(neighbours=PAIRS, **FORMULAS), np.random.default_rng(3)
    design = model.design(survey_of(GAPPY))
    values = design.linear({name: np.array(value) for name, value in COEF.items()})
    latent, at = latent_at(model, design, COEF)
    _, mean, covariance = direct(GAPPY, COEF)
    (block,) = latent.blocks
    moments = jax.jit(type(block.likelihood).moments)(block.likelihood, block.eta(design, values))
    np.testing.assert_allclose([x.T.ravel() for x in moments], [mean, np.diag(covariance)], rtol=1e-9)
    totals = latent.total_variance(at)
    np.testing.assert_allclose(totals, np.diag(covariance.reshape(4, 5, 4, 5).sum((1, 3))), rtol=1e-9)
    assert_drawn_from(np.array([latent.draw(at, rng).n.T.ravel() for _ in range(2000)]), mean, covariance)


def assert_drawn_from(draws, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(1)).max() < 4 / np.sqrt(len(draws))
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 5 / np.sqrt(len(draws))


def test_simulated_cases_have_the_dense_mean_and_covariance():
    model, rng = Epidemic(neighbours=PAIRS, **FORMULAS), np.random.default_rng(4)
    design = model.design(survey_of(COMPLETE))
    values = design.linear({name: np.array(value) for name, value in (COEF | {"detection": [50.0, 0]}).items()})
    draws = np.array([model.sample(design, values, rng)[::2].reshape(5, 4).T.ravel() for _ in range(1000)])
    one_count = np.full_like(COMPLETE, np.nan)
    one_count[0, 0, 0] = 0  # It is made with p near 0, so says nothing.
    assert_drawn_from(draws, *direct(one_count, COEF | {"detection": [-30.0, 0]})[1:])


def test_a_fit_is_the_dense_maximum_with_its_curvature():
    fit = nm.fit(Epidemic(neighbours=PAIRS, **FORMULAS), survey_of(COMPLETE))
    at = {name: fit.coef[name].to_numpy() for name in COEF}

    def gradient(coef):
        return np.concatenate(list(slopes(lambda coef: direct(COMPLETE, coef)[0], coef, 1e-4).values()))

    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(direct(COMPLETE, at)[0], abs=1e-8)
    assert np.abs(gradient(at) * fit.se).max() < 1e-3
    hessian = np.concatenate(list(slopes(gradient, at, 1e-4).values()))
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)
    assert (fit.latent()["lower"] >= COMPLETE.max(2).ravel()).all()


def test_gaps_in_a_population_are_interpolated(x64):
    people, model = PEOPLE.copy(), Epidemic(neighbours=PAIRS, **FORMULAS)
    people[1] = [3e4, 3e4, 4e4, 5e4]
    expected = nm.log_likelihood(model, survey_of(GAPPY, people))(COEF)
    people[1, ::2] = np.nan
    np.testing.assert_allclose(nm.log_likelihood(model, survey_of(GAPPY, people))(COEF), expected, rtol=1e-12)


def test_small_counts_and_impossible_prevalence_are_doubted():
    model = Epidemic(neighbours=PAIRS)
    assert model.doubts(model.design(survey_of(COMPLETE)), {"prevalence": np.array([-6.0])}) == []
    small, large = model.doubts(model.design(survey_of(COMPLETE // 30)), {"prevalence": np.array([0.5])})
    assert "too small" in small
    assert "above 1 case" in large


def test_options_rebuild_the_model():
    model = Epidemic(neighbours=ADJACENT, population="people", include_self=False, **FORMULAS)
    assert Epidemic(**model.formulas, **json.loads(json.dumps(model.options()))) == model


@pytest.mark.parametrize(
    ("options", "people", "message"),
    [
        ({"neighbours": None}, PEOPLE, "neighbours must be"),
        ({"neighbours": [(1, "x")]}, PEOPLE, "not in the survey: 'x'"),
        ({"population": "people"}, PEOPLE, "Unknown population column 'people'"),
        ({"population": PEOPLE}, PEOPLE, "name of a column"),
        ({"population": "effort"}, PEOPLE, "more than one value for one season at site 1"),
        ({"include_self": "no"}, PEOPLE, "True or False"),
        ({"abundance": "~ 1"}, PEOPLE, "Unknown parameter or option 'abundance'"),
        ({}, PEOPLE * [[1], [1], [0], [1], [1]], "positive, and is 0 at site 3"),
        ({}, PEOPLE * [[1], [np.nan], [1], [1], [1]], "no value for site 2"),
        ({}, np.full((5, 4), "many"), "must hold numbers"),
    ],
)
def test_mistakes_are_named(options, people, message):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(Epidemic(**{"neighbours": PAIRS, **options}), survey_of(COMPLETE, people))
