"""What a model says of a survey before any search: each mistake is named, and its innocent twin is not."""

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm

RING = [(site, (site + 1) % 30) for site in range(30)]
CHANGING = [nm.Open(), nm.Multistate(states=["all"]), nm.Metapopulation(neighbours=RING), nm.Epidemic(neighbours=RING)]
MODELS = [*CHANGING, nm.Closed(), nm.Closed(observation="removal"), nm.TemporaryEmigration(), nm.GLMM()]


def table(seasons=(2018, 2019, 2020), mean=3):
    rng = np.random.default_rng(1)
    keys = {"site": range(30), "season": seasons, "visit": [1, 2, 3]}
    frame = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    return frame.assign(count=rng.binomial(rng.poisson(mean, len(frame) // 3).repeat(3), 0.5) * 1.0, population=1e4)


def doubts(model, frame):
    return " ".join(model.survey_doubts(model.design(nm.Survey.from_long(frame))))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.title[:45])
def test_every_model_names_a_stray_code_and_unwritten_zeros(model):
    frame = table()
    assert "zero" not in doubts(model, frame)
    assert "is zero" in doubts(model, frame.replace({"count": {0: np.nan}}))
    frame.loc[13, "count"] = 99
    assert "99 at site 1, season 2019, visit 2" in doubts(model, frame)


@pytest.mark.parametrize(
    ("mean", "cells", "named"),
    [
        (3, {0: 999, 1: 999, 2: 999, 50: 99, 60: 9999}, ["9999 at site 6", " 999 at site 0", " 99 at site 5"]),
        (20, {4: 99}, ["99 at site 0"]),
        (3, {4: 2019}, ["2019 at site 0"]),
        (3, dict.fromkeys(range(0, 270, 4), 999), ["999 at site 0", "65 more"]),
        (3, {0: 99, 1: 71, 2: 59}, []),
        (3, dict(enumerate(range(500, 509))), []),
        (200, {4: 99}, []),
    ],
)
def test_codes_are_told_from_flocks(mean, cells, named):
    frame = table(mean=mean)
    frame.loc[list(cells), "count"] = list(cells.values())
    said = doubts(nm.Open(), frame)
    assert bool(said) == bool(named)
    assert all(cell in said for cell in named)


def test_zeros_can_be_lost_in_several_ways():
    frame = table(mean=1.5)
    assert "None of the" in doubts(nm.Open(), frame.query("count > 0"))
    assert "Season 2019 has too few zeros: 0" in doubts(nm.Open(), frame.query("count > 0 or season != 2019"))
    assert "Visit 3 has too few zeros: 0" in doubts(nm.Open(), frame.query("count > 0 or visit != 3"))
    blanked = frame.assign(count=frame["count"].where((frame["count"] > 0) | (frame["site"] == 0)))
    assert "The survey has too few zeros" in doubts(nm.Open(), blanked)
    sparse = np.random.default_rng(1).poisson(0.15, (200, 3))
    assert doubts(nm.Closed(), nm.Survey.from_arrays(sparse).to_frame()) == ""
    assert "only zeros" in doubts(nm.Closed(), nm.Survey.from_arrays(sparse[sparse.any(1)]).to_frame())


def test_large_counts_need_no_zeros():
    assert doubts(nm.Open(), table(mean=40).sample(frac=0.5, random_state=1)) == ""


@pytest.mark.parametrize(
    ("even", "uneven"),
    [
        (["2018/19", "2019/20", "2020/21"], ["2018/19", "2019/20", "2022/23"]),
        (["2008-09", "2009-10", "2010-11"], ["2008-09", "2010-11", "2012-13"]),
        (["2018-11", "2018-12", "2019-01"], ["2018-05", "2018-06", "2019-05"]),
        (["2018 Q3", "2018 Q4", "2019 Q1"], ["2018 Q3", "2018 Q4", "2019 Q2"]),
        (["week 2", "week 4", "week 6"], ["Y98", "Y99", "Y00"]),
        (["first", "second", "third"], ["first", "second", "fourth"]),
        (["2018-06-01", "2019-06-20", "2020-05-25"], ["2018-06-01", "2018-06-03", "2019-06-01"]),
        (["2018-01-01", "2018-02-01", "2018-03-01"], ["2018-06-01", "2020-06-01", "2022-06-01"]),
        ([2018.0, 2018.5, 2019.0], [2018.0, 2018.5, 2020.5]),
        ([1950, 2005, 2010], [201805, 201905, 202005]),
        ([1, 2, 7], [1819, 1920, 2021]),
        (
            pd.CategoricalIndex(["wet 2018", "dry 2018", "wet 2019"], ["wet 2018", "dry 2018", "wet 2019"]),
            pd.CategoricalIndex(["wet 2018", "dry 2018", "wet 2021"], ["wet 2018", "dry 2018", "wet 2021"]),
        ),
    ],
    ids=lambda seasons: str(seasons[-1]),
)
def test_seasons_must_be_equal_steps_where_n_changes(even, uneven):
    for model in CHANGING:
        assert doubts(model, table(even)) == ""
        assert "step" in doubts(model, table(uneven))
    assert doubts(nm.TemporaryEmigration(), table(uneven)) == ""


def test_numbered_seasons_can_hide_a_gap():
    frame = table([1, 2, 3])
    assert doubts(nm.Open(), frame.assign(year=2017 + frame["season"])) == ""
    assert "4 years from season 2 to 3" in doubts(
        nm.Open(), frame.assign(year=frame["season"].map({1: 2018, 2: 2019, 3: 2023}))
    )


@pytest.mark.parametrize(
    ("column", "values", "doubted"),
    [
        ("year", [2018, 2019, 2020], True),
        ("Yr", [-1.22, 0, 1.22], True),
        ("campaign", ["spring 2018", "spring 2019", "spring 2020"], True),
        ("visit", [2018, 2019, 2020], True),
        ("visit", ["2018-06-01", "2019-06-01", "2020-06-01"], True),
        ("date", [20180601, 20190601, 20200601], True),
        ("date", ["2018-12-01", "2019-01-05", "2019-02-01"], False),
        ("year", [2018.41, 2018.45, 2018.5], False),
        ("day_of_year", [120, 140, 160], False),
        ("time", [2010, 2015, 2020], False),
        ("observer", [2001, 2002, 2003], False),
    ],
)
def test_closed_notices_years_wherever_they_are_kept(column, values, doubted):
    frame = table([1]).drop(columns="season").assign(**{column: values * 30})
    assert (f"{column!r} shows that 30 of 30 sites" in doubts(nm.Closed(), frame)) == doubted


def test_closed_allows_stacked_years_and_repeated_removals():
    frame, removal = table(), nm.Closed(observation="removal")
    assert "from season 2018 to season 2020" in doubts(nm.Closed(), frame)
    assert doubts(nm.Closed(), frame.assign(site=frame.index // 3)) == ""
    assert "more than one year" in doubts(removal, frame)
    assert doubts(removal, table([1, 2, 3])) == ""


@pytest.mark.parametrize(
    ("names", "origin", "spacing", "doubted"),
    [
        (("lon", "lat"), (0, 0), 1, True),
        (("decimalLongitude", "decimalLatitude"), (-100, 30), 3, True),
        (("x", "y"), (8.1, 46.7), 0.013, True),
        (("x", "y"), (0, 0), 0.7, False),
        (("x", "y"), (600.5, 200.5), 0.3, False),
        (("long", "lat"), (600_000, 200_000), 1000, False),
    ],
)
def test_degrees_are_not_distances(names, origin, spacing, doubted):
    frame = table()
    frame[list(names)] = origin + spacing * np.column_stack(divmod(frame["site"], 6))
    assert ("degrees" in doubts(nm.Metapopulation(coordinates=names), frame)) == doubted


def test_a_doubt_is_warned_of_once_and_stays_with_the_fit(tmp_path):
    frame = nm.example_survey().to_frame()
    survey = nm.Survey.from_long(frame.assign(year=2017 + frame["visit"]))
    with pytest.warns(nm.FitWarning, match="more than one year") as caught:
        nm.save(nm.fit(nm.Closed("~ forest + habitat", "~ wind"), survey), tmp_path / "fit.nmix")
    assert nm.load(tmp_path / "fit.nmix").warnings == tuple(str(warning.message) for warning in caught)


def one_season(mean=1.5):
    return table([1, 2, 3, 4], mean).assign(site=np.arange(360) // 3).drop(columns="season")


def test_zeros_written_in_only_part_of_a_survey():
    frame = one_season().assign(observer=lambda frame: frame["site"] % 2)
    seen = frame["count"] > 0
    empty = ~seen.groupby(frame["site"]).transform("any")
    assert "only where nothing was ever found" in doubts(nm.Closed(), frame[seen | empty])
    assert "zero" in doubts(nm.Closed(), frame[seen | (empty & (frame["visit"] == 1 + frame["site"] % 3))])
    halved = frame[seen | (frame["observer"] == 0)]
    assert "Where 'observer' is 1" in doubts(nm.Closed(), halved)
    assert "no zeros at all" in doubts(nm.Closed(), halved.drop(columns="observer"))
    assert doubts(nm.Closed(), frame.sample(frac=0.6, random_state=1)) == ""


@pytest.mark.parametrize(("largest", "stray", "copies"), [(12, 100, 1), (41, 255, 30), (12, 60, 6)])
def test_lesser_strays(largest, stray, copies):
    frame = one_season()
    frame.loc[1, "count"] = largest
    frame.loc[np.arange(copies) * 6 + 6, "count"] = stray
    assert f"{stray} at site 2" in doubts(nm.Closed(), frame)


@pytest.mark.parametrize(
    ("column", "values", "doubted"),
    [
        *((name, [2004, 2005, 2006], True) for name in ("obs_year", "year_obs", "ObsYear", "start_year", "calendar")),
        ("calendar_year", [4, 5, 6], True),
        ("obs_date", [20040501, 20050501, 20060501], True),
        ("years", [2004, 2005, 2006], True),
        ("years", [2, 4, 6], False),
        ("sunset", [2008, 2016, 2024], False),
        ("batch", list(range(2000, 2045)), False),
    ],
)
def test_a_column_of_years_is_known_by_whole_words(column, values, doubted):
    frame = one_season().assign(**{column: np.resize(values, 360)})
    assert ("more than one year" in doubts(nm.Closed(), frame)) == doubted


@pytest.mark.parametrize(
    ("seasons", "dates", "doubt"),
    [
        ([11, 12, 1, 2], "2004-11-10 2004-12-10 2005-01-10 2005-02-10", "backwards from season 2 to 11"),
        ([4, 3, 2, 1], "2004-05-01 2005-05-01 2006-05-01 2007-05-01", "backwards"),
        ([1, 2, 3, 4], "2004-05-10 2004-06-10 2004-07-10 2005-05-10", "304 days from season 3 to 4"),
        ([1, 2, 3, 4], "2004-05-15 2004-06-05 2004-07-12 2004-08-10", ""),
    ],
)
def test_seasons_are_checked_against_dates(seasons, dates, doubt):
    frame = table(seasons)
    said = doubts(nm.Open(), frame.assign(date=frame["season"].map(dict(zip(seasons, dates.split(), strict=True)))))
    assert doubt in said
    assert bool(said) == bool(doubt)


@pytest.mark.parametrize("labels", [["W00", "W99"], ["spring 2004", "autumn 2004", "autumn 2005", "spring 2006"]])
def test_labels_that_skip(labels):
    assert "step" in doubts(nm.Open(), table(pd.CategoricalIndex(labels, labels, ordered=True)))


@pytest.mark.parametrize(
    ("names", "origin", "spacing", "doubted"),
    [
        (("LONDD", "LATDD"), (0, 0), 1, True),
        (("x", "y"), (-104.3, 31.2), 3.1, True),
        (("x_km", "y_km"), (60.5, 20.25), 0.5, False),
        (("x_m", "y_m"), (50.5, 50.5), 1.1, False),
    ],
)
def test_degrees_by_name_and_extent(names, origin, spacing, doubted):
    test_degrees_are_not_distances(names, origin, spacing, doubted)
