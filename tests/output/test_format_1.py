"""Files that users saved in format 1 keep their meaning. Never change these files or these numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.output.storage import load

NEW = {"elev": [300, 750], "cover": ["marsh", "field"], "valley": ["Aß", "Cwm"]}


def saved(name):
    return load(Path(__file__).parent / "fixtures" / f"format1_{name}.nmix")


def near(values):
    return pytest.approx(np.array(values), rel=1e-5)


def test_a_fit_with_random_effects():
    fit = saved("random_effects")
    assert (fit.status, fit.loglik, fit.n_parameters) == ("converged", -178.22979834696397, 8)
    assert fit.coef["abundance"].to_dict() == pytest.approx(
        {
            "(Intercept)": 1.5215154,
            "poly(elev, 2)1": 2.4781616,
            "poly(elev, 2)2": -0.6282001,
            "covermarsh": -0.0274123,
            "coverfield": 0.1655481,
        },
        abs=1e-7,
    )
    assert fit.se["detection"].to_numpy() == near([0.3567975, 0.2491335])
    assert fit.variance_components().to_numpy() == near([[0.2919355, 0.1237466, 0.127197, 0.6700341]])
    predicted = [[2.678485, 0.7477501, 1.5497445, 4.6293323], [12.4572812, 3.4252957, 7.267316, 21.3536683]]
    assert fit.predict("abundance", NEW).to_numpy() == near(predicted)
    assert fit.latent().loc["001"].to_numpy() == near([3.6664203, 3, 3, 5])
    assert fit.total()["estimate"].to_numpy() == near([193.6698483])


def test_its_survey():
    frame = saved("random_effects").survey.to_frame()
    row = frame.iloc[4]
    assert list(row[["site", "visit", "count", "valley", "cover", "elev"]]) == ["002", 2, 4, "Aß", "field", 860]
    assert row["day"] == pd.Timestamp("2021-05-09")
    assert list(frame["cover"].cat.categories) == ["wood", "marsh", "field", "town"]
    assert (frame["rain"].dtype, list(frame.index[frame["rain"].isna()])) == ("boolean", [4, 50])


def test_an_open_fit():
    fit = saved("open")
    assert (fit.model, fit.loglik) == (nm.Open(dynamics="constant"), -643.8154248641877)
    assert fit.coef.to_numpy() == near([1.6508022, 0.545239, 1.1226589, 0.5298421])
    assert fit.se.to_numpy() == near([0.094787, 0.2060576, 0.3476906, 0.1339338])
    total = fit.total()
    assert list(total.index) == [2015, 2016, 2017, 2018, 2019]
    assert total["estimate"].to_numpy() == near([156.3347542, 150.7788635, 169.1909185, 184.4485726, 201.1101007])
    assert total["se"].to_numpy() == near([7.9531496, 8.9168614, 11.2855925, 9.636462, 9.7762348])
    assert set(fit.simulate(seed=1).to_frame()["season"]) == {2015, 2016, 2018, 2019}


def test_a_posterior():
    posterior = saved("posterior")
    assert (posterior.draws.shape, posterior.divergences, len(posterior.warnings)) == ((200, 4), 1, 3)
    assert posterior.coef.to_numpy() == near([1.68649, 0.3882279, 0.5240228, -0.9781971])
    spread = [[0.5893528, 0.3664503, 0.2033754, 1.535885, 1.0629064, 22.54328]]
    assert posterior.variance_components().to_numpy() == near(spread)
    predicted = [[3.1630233, 0.830901, 1.9259517, 4.8404638], [12.8036535, 3.671869, 7.518134, 22.445768]]
    assert posterior.predict("abundance", NEW).to_numpy() == near(predicted)
    assert posterior.priors["abundance|valley", "(Intercept)"] == "HalfNormal(1.5)"
    data = posterior.to_arviz()
    assert data["log_likelihood"]["counts"].shape == (2, 100, 36)
    assert data["sample_stats"]["diverging"].sum() == 1
