"""Labels that show an order in time are read in that order."""

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.data.read.newdata import read_newdata


def passes(labels):
    """One site, whose counts are the ranks of the labels, in shuffled rows."""
    frame = pd.DataFrame({"site": 1, "visit": labels, "count": np.arange(len(labels))})
    return nm.Survey.from_long(frame.iloc[::-1])


def doubts(survey, observation="removal"):
    model = nm.Closed(observation=observation)
    return model.survey_doubts(model.design(survey))


@pytest.mark.parametrize(
    "labels",
    [
        ["<3 min", "3-5 min", ">5 min"],
        ["0–2.5", "2.5–5", "5–10", "10+"],
        ["under 3 minutes", "3 to 5 minutes", "over 5 minutes"],
        ["(0,3]", "(3,10]", "(10,Inf]"],
        ["one", "two", "three", "four"],
        ["Pass One", "Pass Two", "Pass Three"],
        ["third pass", "fourth pass", "fifth pass"],
        ["run IV", "run V", "run IX"],
        ["early", "mid", "late"],
        ["11:30 AM", "12:15 PM", "1:00 PM"],
        ["9am", "10 a.m.", "2.30pm"],
        ["11:30", "12:15", "1:00"],
        ["9:30", "10:15", "13:00"],
        ["23:10", "23:50", "00:30"],
        ["pass 2", "pass 10"],
        ["1st", "2nd", "3rd"],
        ["A", "B", "C"],
        pd.Categorical(["<3 min", "3-5 min", ">5 min"], ["<3 min", ">5 min", "3-5 min"]),
        pd.Categorical(["upstream", "downstream"], ["upstream", "downstream"]),
        pd.Categorical(["down", "up"], ordered=True),
    ],
    ids=lambda labels: labels[0],
)
def test_an_evident_order_of_passes_is_taken_quietly(labels):
    survey = passes(labels)
    assert survey.counts.tolist() == list(range(len(labels)))
    assert doubts(survey) == []


@pytest.mark.parametrize(
    "labels",
    [
        ["uno", "dos", "tres"],
        ["initial", "repeat", "final"],
        ["30 s", "2 min"],
        ["30/5", "1/6"],
        ["18:00", "06:00"],
        ["P", "S"],
        ["May", "June"],
        pd.Categorical(["upstream", "downstream"]),
    ],
    ids=lambda labels: labels[0],
)
def test_any_other_order_is_doubted_only_where_it_matters(labels):
    (doubt,) = doubts(passes(labels))
    assert "in the order" in doubt
    assert doubts(passes(labels), "binomial") == []


def test_each_site_may_have_labels_of_its_own():
    frame = pd.DataFrame({"site": list("aabb"), "visit": ["a-1", "a-2", "b-1", "b-2"], "count": [4, 0, 3, 1]})
    assert doubts(nm.Survey.from_long(frame)) == []


def test_two_digit_years_run_through_the_century(tmp_path):
    (tmp_path / "years.csv").write_text("site,season,count\na,01,3\na,98,0\na,00,2\na,99,1\n")
    (tmp_path / "future.csv").write_text("season,rain\n01,1\n02,2\n")
    survey = nm.read_survey(tmp_path / "years.csv")
    assert dict(zip(survey.seasons, survey.counts, strict=True)) == {1998: 0, 1999: 1, 2000: 2, 2001: 3}
    assert read_newdata(tmp_path / "future.csv", survey, {})["season"].tolist() == [2001, 2002]


def test_two_digit_years_that_lost_their_zeros_are_doubted():
    with pytest.warns(nm.FitWarning, match="100 seasons, from 0 to 99"):
        nm.Survey.from_long(pd.DataFrame({"site": 1, "season": [98, 99, 0, 1], "count": 0}))
    assert nm.Survey.from_arrays(np.zeros((1, 99, 1))).seasons.tolist() == list(range(1, 100))


def listed_alike(labels):
    frame = pd.DataFrame({"site": np.arange(4).repeat(len(labels)), "count": 0})
    return nm.Survey.from_long(frame.assign(visit=pd.concat([pd.Series(labels)] * 4, ignore_index=True)))


@pytest.mark.parametrize(
    "labels", ["3min 2min 5min", "2300 0000 0100", "2300 0000", "11.30 12.15 1.00", "12/30 12/31 1/1", "30.6 1.7 2.7"]
)
def test_passes_are_not_reordered_in_silence(labels):
    (doubt,) = doubts(listed_alike(labels.split()))
    assert "Every site lists" in doubt
    assert doubts(listed_alike(pd.Categorical(labels.split(), labels.split(), ordered=True))) == []


@pytest.mark.parametrize("labels", ["3 2 1", "C B A", "one three two", "3:00 5:00 10:00", "1:00 2:00 10:00"])
def test_a_listing_that_leaves_no_doubt(labels):
    assert doubts(listed_alike(labels.split())) == []


def test_an_ordered_categorical_orders_numbers_too():
    labels = ["2300", "0000", "0100"]
    assert passes(pd.Categorical(labels, labels, ordered=True)).counts.tolist() == [0, 1, 2]
