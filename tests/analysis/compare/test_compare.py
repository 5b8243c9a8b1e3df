"""Ranking, testing, averaging and cross-validating fits."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.analysis.compare.average import model_average
from nmix_jax.analysis.compare.criteria import compare
from nmix_jax.analysis.compare.cross_validate import cross_validate
from nmix_jax.analysis.compare.loo import stacking_weights
from nmix_jax.analysis.compare.nested import likelihood_ratio_test
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of

NEW = {"forest": [0.1, 0.9], "habitat": "wet", "elev": 1700}


@pytest.fixture(scope="module")
def small():
    return nm.fit(nm.Closed("~ forest", "~ wind"), nm.example_survey())


@pytest.fixture(scope="module")
def rival():
    return nm.fit(nm.Closed("~ forest + elev", "~ wind"), nm.example_survey())


def altered(fit, **attributes):
    """A stand-in for a fit that would take another compilation."""
    other = copy.copy(fit)
    vars(other).update(attributes)
    return other


def site_logliks(counts, abundance, detection):
    n = np.arange(60)
    given_n = stats.binom.pmf(counts.reshape(-1, 4, 1), n, detection.reshape(-1, 4, 1)).prod(1)
    return np.log((given_n * stats.poisson.pmf(n, abundance[:, None])).sum(1))


def test_criteria_and_weights(small, example_fit):
    table, loglik, k = compare([small, example_fit]), np.array([example_fit.loglik, small.loglik]), np.array([5, 4])
    assert table.index.tolist() == ["abundance ~ forest + habitat", "abundance ~ forest"]
    assert_allclose(table["weight"], special.softmax(loglik - k))
    by_bic = compare({"a": small, "b": example_fit}, criterion="bic")
    assert_allclose(by_bic["weight"][["b", "a"]], special.softmax(loglik - k * np.log(150) / 2))
    quasi = compare({"a": small, "b": example_fit}, c_hat=8)
    assert quasi.index[0] == "a"
    assert_allclose(quasi["qaicc"][["b", "a"]], -loglik / 4 + 2 * (k + 1) * 150 / (150 - k - 2))
    assert_allclose(compare([small], c_hat=0.8)["qaic"], small.aic)
    assert compare([small, small]).index.tolist() == ["1: Closed", "2: Closed"]


def test_an_unbounded_winner_is_flagged(small, example_fit):
    with pytest.warns(nm.FitWarning, match="'b', has no finite estimate.*others is 'a', 9.2 behind"):
        compare({"a": small, "b": altered(example_fit, status="unbounded")})
    compare([altered(small, status="unbounded"), example_fit])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"likelihood": "gaussian"}, "Gaussian density"), ({"observation": "removal"}, "as removal records")],
)
def test_incomparable_likelihoods(small, options, message):
    with pytest.raises(nm.InputError, match=message):
        compare([small, altered(small, model=small.model.replace(**options))])


def test_other_rows_or_counts(small):
    def without(row, value=np.nan):
        counts = np.where(np.arange(600) == row, value, small.survey.counts)
        state = state_of(small)
        design = small.model.design(small.survey.with_counts(counts))
        return nm.Fit(state.problem._replace(design=design), state.estimate)

    for fits, message in [
        ([small, without(0)], "600 and 599 counts"),
        ([without(0), without(1)], "different sites or visits"),
        ([small, without(4, 50)], "different counts .at site S002"),
        ([], "no fits"),
        (small, "Expected a list"),
    ]:
        with pytest.raises(nm.InputError, match=message):
            compare(fits)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"criterion": "qaic"}, "go together"), ({"criterion": "loo"}, "posteriors"), ({"c_hat": np.nan}, "positive")],
)
def test_bad_criteria(small, options, message):
    with pytest.raises(nm.InputError, match=message):
        compare([small], **options)


def test_likelihood_ratio(small, rival, example_fit):
    test = likelihood_ratio_test(small, rival)
    assert_allclose([test.df, test.p_value], [1, stats.chi2.sf(2 * (rival.loglik - small.loglik), 1)])
    simulated = likelihood_ratio_test(small, rival, replicates=49, seed=1)
    assert abs(simulated.p_value - test.p_value) < 3 * np.sqrt(0.25 / 49)
    with pytest.raises(nm.InputError, match="smaller model comes first"):
        likelihood_ratio_test(rival, small)
    with pytest.raises(nm.InputError, match="abundance formula is not contained"):
        likelihood_ratio_test(rival, altered(example_fit, n_parameters=6))


def test_likelihood_ratio_at_a_limit(small):
    model = small.model.replace(mixture="negbin")
    survey = nm.simulate(model, small.survey, {"abundance": [1, 0], "detection": [1, 0], "dispersion": 2}, seed=1)
    poisson, negbin = nm.fit(small.model, survey), nm.fit(model, survey)
    test = likelihood_ratio_test(poisson, negbin)
    assert test.statistic > 1
    assert_allclose(test.p_value, stats.norm.sf(np.sqrt(2 * (negbin.loglik - poisson.loglik))))


def test_model_average(small, rival):
    fits, found = (small, rival), model_average([small, rival], "abundance", NEW, level=0.9)
    weights = special.softmax([-fit.aic / 2 for fit in fits])
    estimates, errors = (np.array([f.predict("abundance", NEW)[name] for f in fits]) for name in ("estimate", "se"))
    mean = weights @ estimates
    assert_allclose(found["estimate"], mean)
    assert_allclose(found["se"] ** 2, weights @ (errors**2 + (estimates - mean) ** 2))
    for limit, share in (("lower", 0.05), ("upper", 0.95)):
        assert_allclose(weights @ stats.norm.cdf(np.log(found[limit]), np.log(estimates), errors / estimates), share)
    assert_allclose(model_average([small], "detection"), small.predict("detection"))
    assert_allclose(model_average([small], "detection", c_hat=4)["se"], 2 * small.predict("detection")["se"])
    with pytest.raises(nm.InputError, match="has no 'survival'"):
        model_average(fits, "survival")


def test_cross_validation_matches_refitting_by_hand(small):
    frame, scores = small.survey.to_frame(), []
    for _, held in frame.groupby("habitat"):
        trained = nm.fit(small.model, nm.Survey.from_long(frame.drop(held.index)))
        abundance, detection = (trained.predict(x, held)["estimate"].to_numpy() for x in ("abundance", "detection"))
        scores += list(site_logliks(held["count"].to_numpy(), abundance[::4], detection))
    found = cross_validate(small, folds="habitat").iloc[0]
    assert_allclose(found[["deviance", "se"]], [-2 * sum(scores), 2 * 150**0.5 * np.std(scores, ddof=1)], rtol=1e-6)


def test_cross_validation_with_random_effects():
    model, frame, deviance = nm.GLMM("~ forest + (1|site)"), nm.example_survey().to_frame(), 0
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    for _, held in frame.groupby("habitat"):
        trained = nm.fit(
            model, nm.Survey.from_long(frame).with_counts(frame["count"].mask(frame.index.isin(held.index)))
        )
        mean = trained.predict("mean", held, effects=False)["estimate"].to_numpy().reshape(-1, 4, 1)
        mean = mean * np.exp(trained.variance_components()["estimate"].item() * nodes)
        given = stats.poisson.pmf(held["count"].to_numpy().reshape(-1, 4, 1), mean).prod(1)
        deviance -= 2 * np.log(given @ weights / weights.sum()).sum()
    found = cross_validate(nm.fit(model, nm.Survey.from_long(frame)), folds="habitat")
    assert found["deviance"].item() == pytest.approx(deviance, abs=1.5)  # Laplace: under 0.01 for each site.


def test_cross_validation_warns_of_a_level_that_it_never_saw(example_fit):
    with pytest.warns(nm.FitWarning, match="varies only among the sites left out"):
        cross_validate(example_fit, folds="habitat")
    for folds, message in ((1, "at least 2"), (151, "more than the 150 sites"), ("wind", "changes between visits")):
        with pytest.raises(nm.InputError, match=message):
            cross_validate(example_fit, folds=folds)


def normal_posterior(fit):
    draws = state_of(fit).draws(400, np.random.default_rng(0))
    mixing = np.ones(draws.coefficients.shape[1])
    return Posterior(state_of(fit).problem, Chains(draws, (2, 200), {}, mixing, mixing, {}, ()))


def test_loo_matches_plain_importance_sampling(small, example_fit):
    posteriors = {"small": normal_posterior(small), "true": normal_posterior(example_fit)}
    table = compare(posteriors)
    scores = pd.DataFrame({name: -np.log(np.exp(-state_of(p).pointwise).mean(0)) for name, p in posteriors.items()})
    assert table.index[0] == "true"
    assert_allclose(table["loo"], -2 * scores.sum()[table.index], atol=0.3)
    assert_allclose(table["delta_se"]["small"], 2 * 150**0.5 * (scores["small"] - scores["true"]).std(), rtol=0.02)
    assert_allclose(table["p_loo"], [5, 4], atol=1.5)
    with pytest.raises(nm.InputError, match="Pass one kind"):
        compare([small, posteriors["true"]])


def test_stacking_weights():
    assert_allclose(stacking_weights(np.array([[0, 0, 0, -50.0], [-50, -50, -50, 0]])), [0.75, 0.25])
