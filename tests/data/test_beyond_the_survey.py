"""Coefficients, covariates and neighbours that come from elsewhere than the survey."""

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.analysis.forecast_steps import Steps
from nmix_jax.data.neighbours import Neighbours
from nmix_jax.inference.objective.coefficients import EncodingCheck, matched, with_encodings
from nmix_jax.inference.results.prediction import Rows

SURVEY = nm.Survey.from_arrays(
    np.zeros((3, 4, 1)),
    site_covariates={"elev": [250, 900, 2750]},
    season_covariates={"year": [0, 1, 2, 3], "rain": [0, 1, -1, 2]},
)
TERMS = ["(Intercept)", "beltmid", "belttop"]
LEVELS = {"belt": ("low", "mid", "top")}


@pytest.mark.parametrize("names", [("belt_top", "belt_mid"), ("belt[T.top]", "belt[T.mid]"), ("belttop", "belt")])
def test_a_level_may_be_spelt_otherwise(names):
    with pytest.warns(nm.FitWarning, match="taken to mean"):
        assert matched("abundance", TERMS, {"(Intercept)": 0, names[0]: 2, names[1]: 1}, LEVELS) == [0, 1, 2]


@pytest.mark.parametrize("name", ["beltlow", "belt_low", "belt[T.low]", "beltsea"])
def test_another_level_is_refused(name):
    with pytest.raises(nm.InputError, match="the levels of belt"):
        matched("abundance", TERMS, {"(Intercept)": 0, name: 1, "belttop": 2}, LEVELS)


def test_named_coefficients_of_unknown_origin_are_doubted_once():
    design = nm.Closed("~ scale(elev)").design(SURVEY)
    coef = pd.Series({("abundance", "(Intercept)"): 0, ("abundance", "scale(elev)"): 1})
    check = EncodingCheck(design)
    check({"abundance": [0, 1]})
    with pytest.warns(nm.FitWarning, match="learnt afresh"):
        check(coef.to_dict())
    check(coef.to_dict())
    EncodingCheck(design)(with_encodings(coef, design))


@pytest.mark.parametrize("value", [-9999, -3.4e38, 65535])
def test_no_data_codes(value):
    model = nm.Open(dynamics="trend", abundance="~ elev", growth="~ elev")
    design = model.design(SURVEY)
    Rows(model, design, "abundance", {"elev": [0, 4800, np.nan]})
    with pytest.warns(nm.FitWarning, match="'elev' of newdata is far outside"):
        Rows(model, design, "abundance", {"elev": [500, value]})
    with pytest.warns(nm.FitWarning, match="'elev' of newdata is far outside"):
        Steps(model, design, pd.Index([4]), {"elev": value})


def test_a_forecast_does_not_stop_the_clock_in_silence():
    model = nm.Open(dynamics="trend", growth="~ year + rain")
    design = model.design(SURVEY)
    Steps(model, design, pd.Index([4]), None)
    Steps(model, design, pd.Index([4, 5]), {"season": [4, 5], "year": [3, 4]})
    with pytest.warns(nm.FitWarning, match="'year' moves on with the season"):
        Steps(model, design, pd.Index([4, 5]), None)


@pytest.mark.parametrize("name", ["connectivity_index", "barrier_index", "neighbour2_id"])
def test_columns_of_neighbours_that_only_sound_descriptive(name):
    with pytest.warns(nm.FitWarning, match=name):
        Neighbours.of(pd.DataFrame({"site": [1, 2], "neighbour": [2, 3], name: [0, 1]}))
