"""Surveys built in memory."""

import dataclasses
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError

NAN = np.nan


def long(**columns):
    return Survey.from_long(pd.DataFrame({"site": "a", "count": 1, **columns}))


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "site": ["p2", "p2", "p10", "p10", "p10"],
            "season": [2001, 2004, 2001, 2001, 2002],
            "visit": [1, 1, 1, 2, 1],
            "count": [3, NAN, 0, 5, 2],
            "elev": [1, 1, 2, 2, 2],
        }
    )


def test_canonical_form_does_not_depend_on_row_order(table):
    survey = Survey.from_long(table.iloc[[4, 0, 3, 1, 2]])
    assert_frame_equal(survey.frame, table.astype({"elev": float}))
    assert list(survey.sites) == ["p2", "p10"]
    assert list(survey.seasons) == [2001, 2002, 2003, 2004]
    assert_array_equal(survey.site_index, [0, 0, 1, 1, 1])
    assert_array_equal(survey.season_index, [0, 3, 0, 0, 1])
    assert_array_equal(survey.visit_index, [0, 0, 0, 1, 0])
    assert survey.covariates == ("elev",)
    assert "2 sites, 4 seasons (2001 to 2004), 2 visits" in repr(survey)
    assert_frame_equal(Survey.from_long(survey.to_frame()).frame, survey.frame)
    assert_frame_equal(Survey.from_long(table.set_index(["site", "season"])).frame, survey.frame)
    assert_frame_equal(pickle.loads(pickle.dumps(survey)).frame, survey.frame)


def test_absent_keys():
    survey = long(site=[2.0, 1.0])
    assert list(survey.frame) == ["site", "visit", "count"]
    assert (list(survey.sites), list(survey.seasons), list(survey.categories)) == ([1, 2], [1], [])
    assert not survey.has_seasons


def test_immutable(table):
    survey = Survey.from_long(table)
    table.loc[0, ["count", "elev"]] = 9
    copy = survey.to_frame()
    copy.loc[0, "count"] = 9
    assert survey.frame.loc[0, ["count", "elev"]].tolist() == [3, 1]
    with pytest.raises(ValueError, match="read-only"):
        survey.counts[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        survey.sites = None


@pytest.mark.parametrize(
    ("given", "order"),
    [
        (["Plot10", "plot2", "plot1b", "plot1a"], ["plot1a", "plot1b", "plot2", "Plot10"]),
        (["7", "007", "1.10", "1.1", "NA"], ["1.1", "1.10", "007", "7", "NA"]),
        (["10", "9"], [9, 10]),
        ([10, "x", 9], ["9", "10", "x"]),
        ([2**53 + 1, 2**53], [2**53, 2**53 + 1]),
    ],
)
def test_site_labels(given, order):
    assert list(long(site=given).sites) == order


@pytest.mark.parametrize(
    ("given", "order"),
    [
        (["year 10", "year 9"], ["year 9", "year 10"]),
        (["2020/21", "2019/20"], ["2019/20", "2020/21"]),
        (pd.Categorical(["2003", "2001"]), [2001, 2002, 2003]),
        (
            pd.Categorical(["fall", "spring"], ["spring", "summer", "fall"], True),
            ["spring", "summer", "fall"],
        ),
        (["13/01/2021", "14/12/2020"], [pd.Timestamp("2020-12-14"), pd.Timestamp("2021-01-13")]),
    ],
)
def test_season_order(given, order):
    survey = long(season=given, count=[2, 1])
    assert list(survey.seasons) == order
    assert_array_equal(survey.counts, [1, 2])
    assert list(Survey.from_long(survey.to_frame()).seasons) == order


def test_visit_words():
    assert list(long(visit=["fourth", "second", "first"]).visits) == ["first", "second", "fourth"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"site": ["a", "a"]}, "add a visit column"),
        ({"visit": [1, 1]}, "duplicate rows for site 'a', visit 1"),
        ({"count": [-2]}, "-2 in row 0 (site 'a')"),
        ({"count": [2.5]}, "2.5"),
        ({"count": [np.inf]}, "too large"),
        ({"count": [2**53 + 1]}, "too large"),
        ({"count": [10**400]}, "too large"),
        ({"count": ["many"]}, "'many'"),
        ({"count": [1j]}, "must be a number"),
        ({"site": ["a", None]}, "no site in row 1"),
        ({"visit": [1, NAN]}, "no visit in row 1"),
        ({"season": ["spring", "autumn"]}, "cannot be known"),
        ({"season": ["12/2019", "01/2020"]}, "cannot be known"),
        ({"season": [2004, 20005]}, "gap from season 2004 to 20005"),
        ({"visit": [1, 2, 3], "wind": [1, 2, "calm"]}, "'calm' in row 2"),
        ({"wind": [-np.inf]}, "infinite"),
        ({"site": []}, "no rows"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        long(**{name: pd.Series(cells, dtype=object) for name, cells in columns.items()})


def test_covariate_types():
    frame = long(
        visit=[2, 1],
        level=pd.Categorical(["lo", "hi"], ["lo", "hi"]),
        code=["1", "2"],
        number=pd.array([1, None], dtype="Int64"),
        flag=[True, None],
        when=pd.to_datetime(["2024-05-01 06:00", None]).tz_localize("Europe/Zurich"),
    ).frame
    assert list(frame["level"].cat.categories) == ["lo", "hi"]
    assert list(frame["code"]) == ["2", "1"]
    assert_array_equal(frame["number"], [NAN, 1.0])
    assert frame["flag"].dtype == "boolean"
    assert frame["when"][1] == pd.Timestamp("2024-05-01 06:00")


@pytest.mark.parametrize("columns", [{"site": ["Marsh", "marsh"]}, {"cover": ["Wood", "wood"]}, {"elev": [3, -9999]}])
def test_doubts(columns):
    with pytest.warns(FitWarning):
        long(visit=[1, 2], **columns)


def test_displaced_columns_are_kept():
    frame = pd.DataFrame({"plot": [1], "site": ["north"], "BTBW": [4], "count": [9]})
    survey = Survey.from_long(frame, site="plot", count="BTBW")
    assert survey.frame.iloc[0].to_dict() == {
        "site": 1, "visit": 1, "count": 4, "site_original": "north", "count_original": 9,
    }  # fmt: skip


def test_with_counts_and_design(table):
    survey = Survey.from_long(table)
    other = survey.with_counts(np.arange(5))
    assert_array_equal(other.frame["count"], np.arange(5))
    assert_array_equal(survey.frame["count"], table["count"])
    assert_array_equal(Survey.from_design(table).counts, [0, NAN, 0, 0, 0])
    assert_array_equal(Survey.from_design(table.drop(columns="count")).counts, np.zeros(5))


def test_select_sites(table):
    survey = Survey.from_long(table).select_sites([1, 0, 1])
    assert list(survey.sites) == ["p10", "p2", "p10#2"]
    assert_array_equal(survey.counts, [0, 5, 2, 3, NAN, 0, 5, 2])
    assert list(survey.frame["site"]) == list(survey.sites[survey.site_index])
    assert len(survey.seasons) == 4
    assert survey.select_sites([0, 0, 2]).sites.is_unique


def test_wide_arrays_and_long_agree():
    counts, wind = np.array([[1, 2], [3, NAN]]), np.array([[0.1, 0.2], [0.3, 0.4]])
    wanted = long(site=[1, 1, 2, 2], visit=[1, 2] * 2, count=counts.ravel(), elev=[5, 5, 6, 6], wind=wind.ravel())
    wide = pd.DataFrame(np.c_[counts, wind, [5, 6]], columns=["y.1", "y.2", "wind_1", "wind_2", "elev"])
    for survey in (
        Survey.from_wide(wide),
        Survey.from_wide(wide.iloc[:, ::-1], "y"),
        Survey.from_wide(wide, ["y.1", "y.2"], visit_covariates={"wind": "wind"}),
        Survey.from_arrays(counts, site_covariates={"elev": [5, 6]}, visit_covariates={"wind": wind}),
        Survey.from_arrays(
            np.ma.masked_equal([[3, -1], [1, 2]], -1),
            sites=[2, 1],
            site_covariates=pd.DataFrame({"elev": [5, 6]}, index=[1, 2]),
            visit_covariates={"wind": wind[::-1]},
        ),
    ):
        assert_frame_equal(survey.frame, wanted.frame)


def test_wide_order():
    many = pd.DataFrame({f"y{visit}": [visit] for visit in (10, *range(1, 10))})
    assert_array_equal(Survey.from_wide(many).counts, np.arange(1, 11))
    staged = pd.DataFrame({"site": 1, "category": ["b", "a"], "y1": [2, 1], "y2": [4, 3]})
    assert_array_equal(Survey.from_wide(staged).counts, [1, 2, 3, 4])
    with pytest.raises(InputError, match="not numbered"):
        Survey.from_wide(pd.DataFrame({"y4": [1], "y7": [2]}))


def test_four_axes():
    counts = np.arange(24).reshape(2, 2, 3, 2)
    survey = Survey.from_arrays(
        counts, seasons=["wet", "dry"], categories=["young", "adult"], season_covariates={"rain": [7, 8]}
    )
    assert_array_equal(survey.counts, counts.ravel())
    assert (list(survey.seasons), list(survey.categories)) == (["wet", "dry"], ["young", "adult"])
    assert_array_equal(survey.frame["rain"], 7 + survey.season_index)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([1, 2], {}, "shape"),
        ([[1, 2], [3]], {}, "rectangular"),
        ([[1], [2]], {"sites": ["a", "a"]}, "duplicate"),
        ([[1], [2]], {"seasons": [1]}, "site, season, visit"),
        ([[1], [2]], {"site_covariates": {"elev": [1]}}, "elev"),
        ([[1], [-2]], {}, "site 2"),
    ],
)
def test_array_refusals(counts, options, message):
    with pytest.raises(InputError, match=message):
        Survey.from_arrays(counts, **options)


def test_tables_labelled_by_site_are_matched_by_label():
    table = pd.DataFrame([[1, 2], [3, 4]], index=["a", "b"])
    frame = Survey.from_arrays(table, sites=["b", "a"], visit_covariates={"wind": 10 * table}).to_frame()
    assert frame["site"].tolist() == ["a", "a", "b", "b"]
    assert frame[["count", "wind"]].to_numpy().tolist() == [[1, 10], [2, 20], [3, 30], [4, 40]]
