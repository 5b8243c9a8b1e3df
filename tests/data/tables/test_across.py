"""Seasons, bands and histories across the columns of a wide table."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import nmix_jax as nm

SEASONS = pd.DataFrame(
    {
        "site": list("aaaabbbb"),
        "season": [2004, 2004, 2005, 2005] * 2,
        "visit": [1, 2] * 4,
        "count": [1.0, 0, 5, np.nan, 0, 2, 7, 3],
    }
)
BODY = "a,1,0,5,\nb,0,2,7,3\n"


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def read(text, **options):
        path = tmp_path / f"wide.{request.param}"
        if request.param == "csv":
            path.write_text(text)
        else:
            cells = pd.read_csv(io.StringIO(text), header=None, dtype=str)
            cells.to_excel(path, index=False, header=False)
        return nm.read_survey(path, **options)

    return read


@pytest.mark.parametrize(
    "header",
    [
        "site,y.2004.1,y.2004.2,y.2005.1,y.2005.2",
        "Site,Count_2004_1,count_2004_2,Count_2005_1,Count_2005_2",
        "site,y2004v1,y2004v2,y2005v1,y2005v2",
        "plot,y.1.2004,y.2.2004,y.1.2005,y.2.2005",
        "site,2004-1,2004-2,2005-1,2005-2",
        "site,X2004.1,X2004.2,X2005.1,X2005.2",
        "site,year2004 visit1,year2004 visit2,year2005 visit1,year2005 visit2",
        ",2004,,2005,\nsite,1,2,1,2",
        "site,2004,2004,2005,2005\n,1,2,1,2",
    ],
)
def test_seasons_and_visits(read, header):
    assert_frame_equal(read(f"{header}\n{BODY}").to_frame(), nm.Survey.from_long(SEASONS).to_frame())


def test_columns_go_by_their_numbers_and_not_their_places(read):
    frame = read("site,y.10.1,y.9.2,y.9.1,w.9.1,w.9.2,w.10.1\na,3,2,1,5,6,7\n").to_frame()
    assert frame[["season", "visit", "count", "w"]].to_numpy().tolist() == [[9, 1, 1, 5], [9, 2, 2, 6], [10, 1, 3, 7]]


def test_covariates_of_the_visit_the_season_and_the_site(read):
    header = "site,y.2004.1,y.2004.2,y.2005.1,y.2006.1,x1_2004_1,x1_2004_2,x1_2006_1,rain.2004,rain.2005,a1,a2"
    frame = read(f"{header},b3\na,1,2,3,4,10,20,30,wet,dry,7,8,9\n").to_frame()
    assert_array_equal(frame["x1"], [10, 20, np.nan, 30])
    assert frame["rain"].fillna("").tolist() == ["wet", "wet", "dry", ""]
    assert (frame["a"].tolist(), frame["b3"].tolist()) == ([7, 8, 7, 7], [9] * 4)


@pytest.mark.parametrize(
    ("header", "options", "axis", "labels"),
    [
        ("plot,1,2,3", {}, "visit", [1, 2, 3]),
        ("Lieu,1,2,3", {"site": "Lieu"}, "visit", [1, 2, 3]),
        ("site,2004,2005,2007", {}, "season", [2004, 2005, 2007]),
        ("site,y2004,y2005,y2007", {}, "season", [2004, 2005, 2007]),
        ("site,y.98,y.99,y.00", {"across": "season", "counts": ["y.98", "y.99", "y.00"]}, "season", [1998, 1999, 2000]),
        ("site,dc1,dc2,dc3", {}, "category", [1, 2, 3]),
        ("site,y.band1,y.band2,y.band3", {}, "category", [1, 2, 3]),
        ("site,count_year1,count_year2,count_year3", {}, "season", [1, 2, 3]),
        ("site,2019/20,2020/21,2021/22", {}, "season", ["2019/20", "2020/21", "2021/22"]),
        ("site,0-50 ft,50-100 ft,100-200 ft", {}, "category", [1, 2, 3]),
        ("site,25,50,100", {"breaks": [0, 25, 50, 100]}, "category", [1, 2, 3]),
        ("site,y1,y2,y3", {"across": "category"}, "category", [1, 2, 3]),
        ("site,y1,y2,y3", {"breaks": [0, 5, 10, 20]}, "category", [1, 2, 3]),
        ("site,0-3 min,3-5 min,5-10 min", {}, "visit", [1, 2, 3]),
        ("site,h01,h10,h11", {}, "category", ["h01", "h10", "h11"]),
        ("site,X01,X10,X11", {}, "category", ["h01", "h10", "h11"]),
        ("site,a,b,c", {"counts": ["a", "b", "c"], "across": "category"}, "category", ["a", "b", "c"]),
    ],
)
def test_one_axis(read, header, options, axis, labels):
    frame = read(f"{header}\nz,4,0,1\n", **options).to_frame()
    assert (frame["site"].tolist(), frame[axis].tolist(), frame["count"].tolist()) == (["z"] * 3, labels, [4, 0, 1])


@pytest.mark.parametrize("header", ["25-50 m,0-25 m", '"(25,50]","[0,25]"', "d25_50,d0_25"])
def test_a_header_of_ranges_gives_the_breaks(read, header):
    survey = read(f"site,visit,{header}\na,1,1,4\na,2,0,3\n")
    assert survey.counts.tolist() == [4, 1, 3, 0]
    assert "breaks at 0, 25, 50" in repr(survey)
    with pytest.raises(nm.InputError, match="model has breaks at 0, 20, 50"):
        nm.fit(nm.Closed(observation=nm.Distance([0, 20, 50])), survey)


def test_histories_by_season_keep_the_covariates_of_their_occasions():
    names = [f"y.{year}.h{history}" for year in (2004, 2005) for history in ("01", "10", "11")]
    frame = nm.Survey.from_wide(pd.DataFrame([range(8)], columns=[*names, "wind.1", "wind.2"])).to_frame()
    assert frame.loc[4].tolist() == [1, 2005, 1, "h10", 4, 6, 7]


def test_a_numbered_prefix_makes_a_visit_covariate_and_stays(read):
    frame = read("site,y.1,y.2,x1.1,x1.2\na,1,2,5,6\n").to_frame()
    assert frame[["x1", "x1.1"]].to_numpy().tolist() == [[5, 5], [6, 5]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("site,y.5.12,y.6.20\na,1,2", {}, "not numbered 1, 2, 3"),
        ("site,y.1.1,y.1.2,y.2.1,y.2.2,w.1,w.2\na,1,2,3,4,5,6", {}, "by season or by visit"),
        ("site,season,y2004,y2005\na,1,1,2", {}, "own season column"),
        ("site,season,y1,y2\na,1,1,2", {"across": "season"}, "given twice"),
        ("site,y1,y2\na,1,2", {"across": ["season", "visit"]}, "end in 2 numbers"),
        ("site,y1,y2\na,1,2", {"across": "year"}, "Unknown axis"),
        ("marsh,1,2,3\nridge,0,0,1", {}, "no header"),
        ("site,y.2004.1,y.2004.2\na,1,x", {}, r"'y.2004.2' has 'x' in (line|row) 2"),
    ],
)
def test_what_is_unclear_is_refused(read, text, options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(nm.Closed(), read(text, **options))


@pytest.mark.parametrize("header", ["y.2004.1,y.2004.2,y.2006", "y.1,y.2,y.3a", "0-25 m,25-50 m,>50 m"])
def test_a_column_that_is_named_like_the_counts_and_left_over_is_told(read, header):
    with pytest.warns(nm.FitWarning, match="Any counts in them are not used"):
        assert read(f"site,{header}\nz,4,0,1\n").counts.tolist() == [4, 0]
