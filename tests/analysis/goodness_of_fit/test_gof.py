"""Goodness of fit, against direct sums and hand computation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nmix_jax as nm
from nmix_jax.analysis.goodness_of_fit.assess import bootstrap_p_values, goodness_of_fit
from nmix_jax.analysis.goodness_of_fit.frequencies import count_frequencies
from nmix_jax.analysis.goodness_of_fit.reference import Ranks, Reference
from nmix_jax.analysis.goodness_of_fit.residuals import quantile_residuals
from nmix_jax.analysis.goodness_of_fit.statistics import morans_i, nearest_sites
from nmix_jax.models.closed.counts import Compound

N = np.arange(250)
MIXTURES = {
    "poisson": ({}, stats.poisson.pmf(N, 3)),
    "negbin": ({"dispersion": np.log(0.7)}, stats.nbinom.pmf(N, 0.7, 0.7 / 3.7)),
    "zip": ({"zero_inflation": 0.0}, 0.5 * stats.poisson.pmf(N, 3) + 0.5 * (N == 0)),
}


def expected_counts(fit):
    return fit.predict("abundance")["estimate"].to_numpy().repeat(4) * fit.predict("detection")["estimate"].to_numpy()


def compound(mixture, chance, samples, abundance=3.0):
    model = nm.Closed(mixture=mixture)
    design = model.design(nm.Survey.from_arrays([[9, 4]]))
    values = {name: np.array([x]) for name, x in {"abundance": np.log(abundance), **MIXTURES[mixture][0]}.items()}
    return Compound(design, model.mixture, values, np.array(chance), np.array(samples))


@pytest.mark.parametrize("mixture", MIXTURES)
def test_exact_distributions_match_sums_over_n(mixture):
    prior, y = MIXTURES[mixture][1], np.arange(14)
    first, second, either = (stats.binom.pmf(y, N[:, None], p) for p in (0.3, 0.6, 0.9))
    visits, passes = compound(mixture, [0.3, 0.6], [0, 1]), compound(mixture, [0.3, 0.6], [0])
    assert_allclose(visits.of_counts, [prior @ first[:, :10], prior @ second[:, :10]], atol=1e-11)
    sums = [np.convolve(a, b)[:14] for a, b in zip(first, second, strict=True)]
    assert_allclose(visits.of_sums[0], prior @ sums, atol=1e-11)
    assert_allclose(passes.of_sums[0], prior @ either, atol=1e-11)


def test_exact_distributions_hold_far_along_the_ridge():
    found = compound("poisson", [2e-12, 3e-12], [0, 1], abundance=1e12)
    assert_allclose(found.of_sums[0], stats.poisson.pmf(np.arange(14), 5), atol=1e-10)


def test_frequencies(example_fit):
    table, mean = count_frequencies(example_fit), expected_counts(example_fit)
    assert table["observed"][:-1].tolist() == np.bincount(example_fit.survey.counts.astype(int)).tolist()
    assert_allclose(table["expected"][:-1], stats.poisson.pmf(table.index[:-1], mean[:, None]).sum(0), atol=1e-8)
    assert_allclose(table.sum(), 600)


def test_marginal_residuals_lie_in_their_steps(example_fit):
    residuals, counts = quantile_residuals(example_fit, "marginal", 1), example_fit.survey.counts
    marginal = stats.poisson(expected_counts(example_fit))
    place = (stats.norm.cdf(residuals) - marginal.cdf(counts - 1)) / marginal.pmf(counts)
    assert place.min() > 0
    assert place.max() < 1
    assert stats.kstest(place, "uniform").pvalue > 0.01
    assert residuals.index[5] == ("S002", 2)
    assert residuals.equals(quantile_residuals(example_fit, "marginal", 1))


def test_observation_residuals_are_independent_normals(example_fit):
    observation, marginal = (quantile_residuals(example_fit, kind, 2).unstack() for kind in ("observation", "marginal"))
    pairs = np.triu_indices(4, 1)
    assert stats.kstest(observation.to_numpy().ravel(), "norm").pvalue > 0.01
    assert abs(observation.corr().to_numpy()[pairs].mean()) < 0.1
    assert marginal.corr().to_numpy()[pairs].mean() > 0.3


def test_simulation_agrees_with_the_exact_route(example_fit):
    exact, simulated = (Reference(example_fit, np.random.default_rng(3)) for _ in range(2))
    simulated._exact = None
    for name in ("marginal", "site_sum"):
        difference = np.subtract(getattr(exact, name), getattr(simulated, name))
        assert np.abs(difference).max() < 4.5 * np.sqrt(0.25 / 250)
        assert abs(difference.mean()) < 0.01
    assert_allclose(simulated.frequencies, exact.frequencies, atol=3)


def test_ranks_count_the_observed_value_in():
    ranks = Ranks(np.array([1, 9]))
    for simulated in ([0, 0], [1, 1], [2, 2]):
        ranks.add(np.array(simulated))
    assert_allclose(ranks.step(), [[1 / 4, 3 / 4], [3 / 4, 1]])


def test_statistics_without_replicates(example_fit):
    found, mean = goodness_of_fit(example_fit, replicates=0, seed=1), expected_counts(example_fit)
    y, statistic = example_fit.survey.counts, found.tests["statistic"]
    assert_allclose(statistic["chi-square"], ((y - mean) ** 2 / mean).sum())
    assert_allclose(statistic["Freeman-Tukey"], ((y**0.5 - mean**0.5) ** 2).sum())
    sites = [(a, b * a.sum() / b.sum()) for a, b in zip(y.reshape(-1, 4), mean.reshape(-1, 4), strict=True) if a.any()]
    assert_allclose(statistic["within-site chi-square"], sum(stats.chisquare(*site).statistic for site in sites))
    for kind, residuals in found.residuals.items():
        assert_allclose(statistic[f"KS {kind}"], stats.kstest(residuals, "norm").statistic)
    assert found.tests["p"].isna().all()
    assert np.isnan([found.c_hat, found.p_value]).all()
    assert "not been tested" in repr(found)
    assert "<table>" in found._repr_html_()


def test_p_values_are_ranks_and_the_overall_one_is_uniform():
    each, _ = bootstrap_p_values(pd.Series([2.0, 5.0]), pd.DataFrame([[1, np.nan], [2, 1], [3, 2]]))
    assert_allclose(each, [3 / 4, 1 / 3])
    surveys = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 4)))
    overall = [bootstrap_p_values(surveys.loc[i], surveys.drop(i))[1] for i in surveys.index]
    assert_allclose(sorted(overall), np.arange(1, 21) / 20)


def test_the_true_model_passes(example_fit):
    found = goodness_of_fit(example_fit, replicates=39, coordinates=("elev", "forest"), seed=1)
    assert found.verdict.startswith("There is no evidence")
    assert found.replicates == 39
    # Each count is Poisson, so each term of chi-square has a mean of 1, less a little for the estimates.
    assert 560 < found.tests["expected"]["chi-square"] < 610
    assert found.c_hat == pytest.approx(found.tests["statistic"].iloc[0] / found.tests["expected"].iloc[0])


def test_detection_heterogeneity_is_caught(example_fit):
    rng = np.random.default_rng(4)
    counts = rng.binomial(rng.poisson(4, 150).repeat(4), rng.beta(0.7, 0.7, 600))
    fit = nm.fit(example_fit.model, example_fit.survey.with_counts(counts))
    found = goodness_of_fit(fit, replicates=39, seed=1)
    assert found.verdict.startswith("The model does not fit")
    assert found.tests["p"]["within-site chi-square"] == 1 / 40
    assert found.c_hat > 1.2


def test_a_spatial_pattern_is_caught(example_fit):
    totals = quantile_residuals(example_fit, "site_sum", 1)
    places = pd.DataFrame({"x": totals.rank(), "y": 0.0}).sample(frac=1, random_state=0)
    found = goodness_of_fit(example_fit, replicates=19, coordinates=places, seed=1)
    assert found.tests["statistic"]["Moran's I"] > 0.8
    assert "neighbouring sites" in found.verdict


def test_morans_i_by_hand():
    design = nm.Closed().design(nm.Survey.from_arrays([[1], [2], [np.nan], [3], [4]]))
    neighbours = nearest_sites(design, [[0, 0], [0, 1], [np.nan, 0], [9, 0], [9, 1]])
    assert neighbours.ravel().tolist() == [1, 0, 3, 2]
    assert morans_i(np.array([1.0, 2, 4, 5]), neighbours) == pytest.approx(8 / 10)


def test_a_glmm_averages_over_its_random_effects():
    fit = nm.fit(nm.GLMM("~ forest + (1|site)"), nm.example_survey())
    reference, sd = Reference(fit, np.random.default_rng(0)), fit.variance_components()["estimate"].item()
    assert_allclose(reference.mean, fit.predict("mean", effects=False)["estimate"] * np.exp(sd**2 / 2))
    assert_allclose(reference._simulated[0].mean(), reference.mean.mean(), rtol=0.015)
    assert list(goodness_of_fit(fit, replicates=0, seed=1).residuals) == ["marginal", "site_sum", "observation"]


def test_an_unbounded_fit_has_no_observation_residuals(example_fit):
    counts = np.eye(4)[np.arange(150) % 4].ravel()
    with pytest.warns(nm.FitWarning):
        fit = nm.fit(example_fit.model, example_fit.survey.with_counts(counts))
    assert fit.status == "unbounded"
    found = goodness_of_fit(fit, replicates=0, seed=1)
    assert list(found.residuals) == ["marginal", "site_sum"]
    assert found.frequencies["expected"][0] == pytest.approx(600 * np.exp(-0.25), rel=0.01)
    with pytest.raises(nm.InputError, match="no finite estimate"):
        quantile_residuals(fit, "observation")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": -1}, "replicates must be a whole number"),
        ({"coordinates": ("elev", "north")}, "Unknown column in coordinates 'north'"),
        ({"coordinates": ("elev", "habitat")}, "two numeric columns"),
        ({"coordinates": ("elev", "wind")}, "'wind' changes between visits"),
        ({"coordinates": np.zeros((150, 2))}, "4 different places"),
        ({"coordinates": pd.DataFrame({"site": ["S001"], "x": [0], "y": [0]})}, "S002 has no coordinates"),
    ],
)
def test_mistakes(example_fit, options, message):
    with pytest.raises(nm.InputError, match=message):
        goodness_of_fit(example_fit, **options)
