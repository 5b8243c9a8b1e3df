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
    assert test.statistic == pytest.approx(2 * (fit.loglik - nm.fit(nm.Closed(), fit.survey).loglik))
    assert test.p_value == pytest.approx(np.dot(test.weights[1:], stats.chi2.sf(test.statistic, [1, 2])))
    assert test.p_value < 1e-6
    # Deaths and recruits offset each other, so their estimates are positively correlated.
    assert 0.25 < test.weights[2] < 0.5


def test_a_closed_model_has_no_trend(example_fit):
    for function in (nm.forecast, nm.growth_rates, nm.closure_test):
        with pytest.raises(nm.InputError, match="Closed N-mixture"):
            function(example_fit)
