import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nmix_jax as nm
from tests import direct_open as direct

TRUTH = {"abundance": 1.5, "recruitment": 0.5, "survival": 0.8, "detection": 0.5}


@pytest.fixture(scope="module")
def fit():
    return nm.fit(nm.Open(), nm.simulate(nm.Open(), direct.design(60, 5, 2), TRUTH, seed=4))


def test_the_fit_recovers_what_was_simulated(fit):
    assert fit.status == "converged"
    assert np.abs((fit.coef - list(TRUTH.values())) / fit.se).max() < 3


def test_forecast_follows_the_mean_recursion(fit):
    table, total = nm.forecast(fit, 3, draws=600, seed=1), fit.total()["estimate"].iloc[-1]
    assert table.index.tolist() == [6, 7, 8]
    for _, row in table.iterrows():
        total = total * special.expit(fit.coef["survival"].iloc[0]) + 60 * np.exp(fit.coef["recruitment"].iloc[0])
        assert row["estimate"] == pytest.approx(total, abs=4 * row["se"] / 600**0.5 + 0.01 * total)
        assert row["lower"] < total < row["upper"]
    assert table["se"].is_monotonic_increasing
    assert nm.forecast(fit, 1, by="site", draws=20, seed=1).index.names == ["site", "season"]


def test_total_agrees_with_joint_draws(fit):
    total, draws = fit.total(), fit.latent_draws(800, seed=2).T.groupby("season").sum()
    np.testing.assert_allclose(draws.mean(axis=1), total["estimate"], rtol=0.02)
    np.testing.assert_allclose(draws.std(axis=1), total["se"], rtol=0.15)


def test_growth_rates_are_ratios_of_totals(fit):
    total = fit.total()["estimate"]
    np.testing.assert_allclose(
        nm.growth_rates(fit, draws=400, seed=1)["estimate"], (total / total.shift())[1:], rtol=0.01
    )
    overall = nm.growth_rates(fit, since_start=True, draws=400, seed=1).iloc[-1]
    assert overall["lower"] < (total.iloc[-1] / total.iloc[0]) ** 0.25 < overall["upper"]


def test_forecast_takes_future_covariates():
    model, design = nm.Open(recruitment="~ rain"), direct.design(60, 5, 2)
    survey = nm.simulate(model, design.assign(rain=design["season"] % 2), TRUTH | {"recruitment": [0, 1.0]}, seed=1)
    fit = nm.fit(model, survey, fixed={"survival": 0.0})
    table = nm.forecast(fit, 3, pd.DataFrame({"season": [5, 6], "rain": [0, 2]}), draws=400, seed=1)
    np.testing.assert_allclose(
        table["estimate"], 60 * fit.predict("recruitment", {"rain": [0, 2, 1]})["estimate"], rtol=0.04
    )
    with pytest.warns(nm.FitWarning, match="'rian'. Did you mean 'rain'"):
        nm.forecast(fit, 1, {"rian": 2}, draws=2)
    with pytest.raises(nm.InputError, match="No row of newdata"):
        nm.forecast(fit, 1, {"season": [9], "rain": [0]}, draws=2)


def test_closure_is_rejected_for_an_open_population(fit):
    test = nm.closure_test(fit)
    with pytest.warns(nm.FitWarning, match="same animals"):
        closed = nm.fit(nm.Closed(), fit.survey)
    assert test.statistic == pytest.approx(2 * (fit.loglik - closed.loglik))
    assert test.p_value == pytest.approx(np.dot(test.weights[1:], stats.chi2.sf(test.statistic, [1, 2])))
    assert test.p_value < 1e-6
    # Deaths and recruits offset each other, so their estimates are positively correlated.
    assert 0.25 < test.weights[2] < 0.5


def test_a_closed_model_has_no_trend(example_fit):
    for function in (nm.forecast, nm.growth_rates, nm.closure_test):
        with pytest.raises(nm.InputError, match="Closed N-mixture"):
            function(example_fit)


@pytest.fixture(scope="module")
def rainy():
    """No animal survives, so a forecast is the sum of the recruitment that `predict` gives."""
    model, design = nm.Open(recruitment="~ log(rain) + soil"), direct.design(60, 5, 2)
    design = design.assign(rain=1.0 + design["season"] % 2, soil=np.where(design["site"] % 2, "clay", "sand"), wind=1.0)
    survey = nm.simulate(model, design, TRUTH | {"recruitment": [0.5, 1.0, 0.5]}, seed=1)
    return nm.fit(model, survey, fixed={"survival": 0.0})


def recruits(fit, rain, sites_of_each_soil=(30, 30)):
    return fit.predict("recruitment", {"rain": rain, "soil": ["clay", "sand"]})["estimate"] @ sites_of_each_soil


@pytest.mark.parametrize(
    ("newdata", "message"),
    [
        ({"soil": "peat"}, "Unknown level 'peat'"),
        ({"site": [1, 2], "soil": ["clay", "peat"]}, "site 2 .*Unknown level 'peat'"),
        ({"rain": 0}, "not finite at rain = 0"),
        ({"rain": "heavy"}, "text such as 'heavy'"),
    ],
)
def test_a_forecast_refuses_values_that_the_formula_cannot_take(rainy, newdata, message):
    with pytest.raises(nm.InputError, match=message):
        nm.forecast(rainy, 1, newdata, draws=2)


@pytest.mark.parametrize(
    ("newdata", "rain", "message"),
    [
        ({"rain": np.nan}, 2, "missing values in 'rain'"),
        ({"site": [1, 2], "rain": [2, None]}, 2, "missing values in 'rain'"),
        ({"season": [5.0, 6.0], "rain": [4, 9]}, 4, "Ignored 1 of the 2 rows.*season 6"),
        ({"site": [1, 600], "rain": [2, 9]}, 2, "Ignored 1 of the 2 rows.*site 600"),
        ({"wind": 5}, 2, "changes nothing.*'wind'"),
    ],
)
def test_newdata_that_cannot_be_used_is_named_and_loses_no_site(rainy, newdata, rain, message):
    with pytest.warns(nm.FitWarning, match=message):
        row = nm.forecast(rainy, 1, newdata, draws=100, seed=1).iloc[0]
    assert row["sites"] == 60
    assert row["estimate"] == pytest.approx(recruits(rainy, rain), abs=4 * row["se"] / 10)


def test_sites_that_lack_covariates_are_named(rainy):
    frame = rainy.survey.to_frame()
    lacking = frame["site"] == 2
    frame = frame.assign(soil=frame["soil"].mask(lacking), count=frame["count"].mask(lacking))
    fit = nm.fit(rainy.model, nm.Survey.from_long(frame), fixed=rainy.fixed)
    with pytest.warns(nm.FitWarning, match="only 59 of the 60 sites.*site 2 "):
        row = nm.forecast(fit, 1, draws=100, seed=1).iloc[0]
    assert row["sites"] == 59
    assert row["estimate"] == pytest.approx(recruits(fit, 2, (30, 29)), abs=4 * row["se"] / 10)
    with pytest.warns(nm.FitWarning, match="as few as 59 of the 60 sites.*site 2 "):
        nm.growth_rates(fit, draws=2)


def test_a_season_whose_effect_was_never_fitted_cannot_be_forecast(rainy):
    fit = nm.fit(nm.Open(recruitment="~ factor(season)"), rainy.survey, fixed=rainy.fixed)
    with pytest.raises(nm.InputError, match=r"No site can be forecast.*Unknown level '5'.*\(1 \| season\)"):
        nm.forecast(fit, 1, draws=2)


def test_one_draw_gives_no_standard_error(fit):
    for function in (nm.forecast, nm.growth_rates):
        with pytest.warns(nm.FitWarning, match="draws=1"):
            function(fit, draws=1)
