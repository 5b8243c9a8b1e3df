"""A new N each season, against direct sums; and any open model's expected N, against closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import nmix_jax as nm

RNG = np.random.default_rng(1)
PLAN = pd.DataFrame(np.ndindex(30, 4, 2), columns=["site", "season", "visit"]).assign(z=RNG.normal(size=30).repeat(8))
MODEL = nm.Open("~ z + season", dynamics="independent")
COEF = {"abundance": [1.0, 0.3, 0.15], "detection": [0.4]}


@pytest.fixture(scope="module")
def fit():
    frame = nm.simulate(MODEL, PLAN, COEF, seed=1).to_frame()
    frame.loc[[2, 3, 9], "count"] = np.nan
    return nm.fit(MODEL, nm.Survey.from_long(frame))


@pytest.mark.parametrize(
    ("options", "level"),
    [({}, 1.0), ({}, 6.0), ({"mixture": "negbin"}, 1.0), ({"max_abundance": 9}, 0.3)],
    ids=["closed form", "large counts", "negbin", "bound"],
)
def test_the_likelihood_is_a_sum_for_each_site_and_season(options, level, x64):
    model = MODEL.replace(**options)
    coef = {**COEF, "abundance": [level, 0.3, 0.15], "dispersion": [1.0]}
    coef = {name: np.array(coef[name]) for name in model.formulas}
    counts = nm.simulate(model, PLAN, coef, seed=2).counts.reshape(30, 4, 2).copy()
    counts[0, 1] = counts[1, 2, 0] = np.nan
    counts[2] = np.minimum(counts[2], 3)
    n = np.arange(options.get("max_abundance", 3000 if level > 2 else 300) + 1)[:, None, None]
    mean = np.exp(level + 0.3 * PLAN["z"].to_numpy()[::8, None] + 0.15 * np.arange(4))
    prior = (
        stats.nbinom.logpmf(n, np.e, np.e / (np.e + mean)) if "mixture" in options else stats.poisson.logpmf(n, mean)
    )
    given_n = np.nansum(stats.binom.logpmf(counts, n[..., None], special.expit(0.4)), -1)
    expected = special.logsumexp(prior + given_n, 0) * ~np.isnan(counts).all(2)
    loglik = nm.log_likelihood(model, nm.Survey.from_long(PLAN.assign(count=counts.ravel())))
    assert_allclose(jax.jit(loglik)(coef), expected.sum(1), 1e-8)


def test_it_is_the_closed_model_of_site_seasons(fit):
    frame = fit.survey.to_frame().rename(columns={"season": "year"})
    closed = nm.fit(nm.Closed("~ z + year"), nm.Survey.from_long(frame.assign(site=frame["site"] * 4 + frame["year"])))
    assert_allclose(fit.summary(), closed.summary(), 1e-5, 1e-9)
    assert_allclose(fit.latent(), closed.latent(), 1e-6)
    assert_allclose(fit.total(), closed.total(by="year"), 1e-4)
    totals = fit.total()["estimate"].to_numpy()
    assert_allclose(nm.growth_rates(fit, seed=1)["estimate"], totals[1:] / totals[:-1], rtol=0.02)
    cells = pd.DataFrame({"z": [0.0, 1.0]})
    by_year = closed.total(cells.merge(pd.DataFrame({"year": range(4)}), "cross"), by="year")
    assert_allclose(fit.total(cells), by_year, 1e-4)
    ahead = fit.predict("abundance", frame[::8].assign(season=5))["estimate"].sum()
    assert nm.forecast(fit, 2, seed=1).loc[5, "estimate"] == pytest.approx(ahead, rel=0.05)


def test_a_site_effect_is_shared_by_its_seasons():
    model = nm.Open("~ season + (1|site)", dynamics="independent")
    survey = nm.simulate(model, PLAN, {"abundance": [1.0, 0.1], "detection": [0.4]}, sd={"abundance|site": 0.7}, seed=1)
    fit = nm.fit(model, survey)
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    level, slope, logit = fit.coef
    sd = fit.variance_components()["estimate"].item()
    n = np.arange(90)[:, None, None]
    given_n = stats.binom.pmf(survey.counts.reshape(30, 4, 2), n[..., None], special.expit(logit)).prod(-1)
    prior = stats.poisson.pmf(n, np.exp(level + slope * np.arange(4) + sd * z[:, None]))
    by_site = np.einsum("nst,nzt->szt", given_n, prior).prod(2) @ (weights / weights.sum())
    assert fit.loglik == pytest.approx(np.log(by_site).sum(), abs=5e-3)
    expected = nm.expected_abundance(fit, pd.DataFrame(index=[0]))["estimate"]
    assert_allclose(expected, np.exp(level + slope * np.arange(4) + sd**2 / 2))


def test_expected_abundance_is_the_prediction_in_each_season(fit):
    expected = nm.expected_abundance(fit, pd.DataFrame({"z": [0.5, np.nan]}, index=["a", "b"]))
    predicted = fit.predict("abundance", {"z": 0.5, "season": range(4)})
    assert_allclose(expected.loc["a", ["estimate", "se"]], predicted[["estimate", "se"]])
    assert expected.loc["b"].isna().all(axis=None)


def test_expected_abundance_follows_the_dynamics_exactly_or_by_simulation(monkeypatch):
    model = nm.Open("~ z", dynamics="trend")
    fit = nm.fit(model, nm.simulate(model, PLAN, {"abundance": [1.5, 0.3], "growth": [0.1], "detection": [1]}, seed=1))
    level, slope, growth, _ = fit.coef
    mean = np.exp(level + slope + growth * np.arange(4))
    gradients = mean[:, None] * np.column_stack([np.ones((4, 2)), np.arange(4), np.zeros(4)])
    se = np.sqrt(np.diag(gradients @ fit.covariance.to_numpy() @ gradients.T))
    assert_allclose(nm.expected_abundance(fit, {"z": 1})[["estimate", "se"]].T, [mean, se], 1e-6)
    monkeypatch.setattr(nm.Open, "abundance_moments", None)
    simulated = nm.expected_abundance(fit, {"z": 1})
    assert_allclose(simulated["estimate"], mean, 0.01)
    assert_allclose(simulated["se"], se, 0.15)


def test_several_years_under_a_closed_model_point_here(fit):
    with pytest.warns(nm.FitWarning, match="dynamics='independent'"):
        nm.fit(nm.Closed(), fit.survey, fixed={"detection": 0.3})


def test_one_later_season_in_new_data_is_refused(fit):
    with pytest.raises(nm.InputError, match="Leave the column out"):
        nm.expected_abundance(fit, {"z": 0, "season": 9})


def test_a_trajectory_says_when_its_totals_cover_different_sites(fit):
    rng = np.random.default_rng(2)
    frame = fit.survey.to_frame().assign(rain=rng.normal(size=120).repeat(2))
    frame = frame[(frame["site"] < 20) | (frame["season"] < 2)]
    partial = nm.fit(nm.Open("~ rain", dynamics="independent"), nm.Survey.from_long(frame))
    with pytest.warns(nm.FitWarning, match="from 20 to 30 sites"):
        assert "20 to 30 sites" in nm.plot.trajectory(partial, ax=Figure().subplots()).get_ylabel()


def test_a_clock_given_for_only_some_future_seasons_draws_a_warning(fit):
    survey = nm.Survey.from_long(fit.survey.to_frame().assign(age=lambda table: table["season"] + 1.0))
    aged = nm.fit(nm.Open("~ age", dynamics="independent"), survey)
    with pytest.warns(nm.FitWarning, match="every future season"):
        nm.forecast(aged, 2, {"season": 4, "age": 5}, draws=5)
