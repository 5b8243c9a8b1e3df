"""Identifiers, totals and days in a table of counts."""

import io

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm


@pytest.fixture(params=["csv", "xlsx", "parquet", "memory"])
def read(request, tmp_path):
    def read(rows, **options):
        frame, path = pd.read_csv(io.StringIO(rows.replace(" ", "\n"))), tmp_path / f"wide.{request.param}"
        if request.param == "memory":
            return nm.Survey.from_wide(frame, **options)
        {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[request.param](path, index=False)
        return nm.read_survey(path, **options)

    return read


@pytest.mark.parametrize(
    ("rows", "options", "doubt"),
    [
        ("Plot,y1,y2 3,5,4 1,0,0 2,1,1", {}, "site='Plot'"),
        ("y1,y2,Transect_ID 5,4,T7 0,0,T9", {}, "site='Transect_ID'"),
        ("Lieu,y1,y2 a,5,4 c,0,0 b,1,1 d,0,1", {}, "site='Lieu'"),
        ("y1,y2 5,4 1,1 2,0 8,5", {}, "sums of all the other sites"),
        ("site,y1,y2 A,1,0 B,2,0 Gesamt,3,0", {}, "'Gesamt'.* totals"),
        ("site,y1,y2,y3 A,1,2,3 B,0,4,4 C,2,2,4", {}, "'y3' looks like the total"),
        ("site,May,Total A,1,1 B,0,3", {"counts": ["May", "Total"]}, "'Total' looks like the total"),
        ("site,visit1,visit2,n1,n2 A,120,140,1,2 B,121,139,0,0", {}, "counts='n'"),
        ("site,pass1,pass2,trout1,trout2 A,30,20,1,2 B,25,25,0,0", {}, "counts='trout'"),
        ("site,y2004,y2005 A,1,2", {"counts": ["y2004", "y2005"]}, "years 2004 to 2005"),
    ],
)
def test_a_guess_is_told(read, rows, options, doubt):
    with pytest.warns(nm.FitWarning, match=doubt):
        read(rows, **options)


@pytest.mark.parametrize(
    ("rows", "options", "totals"),
    [
        ("Plot,y1,y2 3,5,4 1,0,0 2,1,1", {"site": "Plot"}, [0, 2, 9]),
        ("Plot,y1,y2 1,5,4 2,0,0 3,1,1", {}, [9, 0, 2]),
        ("elev,cover,y1,y2 310,average,1,0 120,dense,0,1 950,open,2,1", {}, [1, 1, 3]),
        ("site,y1,y2,total A,5,4,9 B,1,0,1", {}, [9, 1]),
        ("site,visit1,visit2,wind1,wind2 A,12,14,0,2 B,11,19,1,0", {}, [26, 30]),
        ("site,visit1,visit2,n1,n2 A,120,140,1,2 B,121,139,0,0", {"counts": "n"}, [3, 0]),
    ],
)
def test_a_plain_table_is_read_quietly(read, rows, options, totals):
    assert read(rows, **options).to_frame().groupby("site")["count"].sum().tolist() == totals


def test_a_row_that_is_named_total_and_adds_up_is_refused(read):
    with pytest.raises(nm.InputError, match=r"'Plot' has 'Total' in .* totals of the other rows"):
        read("Plot,y1,y2 A,5,4 B,1,1 Total,6,5")


@pytest.mark.parametrize("role", ["site", "visit"])
def test_totals_in_a_long_table(role):
    frame = pd.DataFrame({"site": 1, "visit": 1, role: ["a", "b", "Total"], "count": [1, 2, 3]})
    with pytest.warns(nm.FitWarning, match=f"'Total' in row 2, which is read as a {role}"):
        nm.Survey.from_long(frame)


def test_a_count_column_beside_the_visits(tmp_path):
    (tmp_path / "wide.csv").write_text("site,y1,y2,count\nA,1,2,3\n")
    with pytest.warns(nm.FitWarning, match="counts='y'"):
        nm.read_survey(tmp_path / "wide.csv")


@pytest.mark.parametrize(("axis", "role"), [(0, "site"), (1, "visit")])
def test_margins_of_an_array(axis, role):
    counts = np.array([[1, 0, 2], [3, 3, 1], [0, 2, 5]])
    with pytest.warns(nm.FitWarning, match=f"position 3 along the {role} axis"):
        nm.Survey.from_arrays(np.concatenate([counts, counts.sum(axis, keepdims=True)], axis))


def test_site_numbers_left_in_an_array():
    with pytest.warns(nm.FitWarning, match="its ID"):
        nm.Survey.from_arrays(np.column_stack([np.arange(101, 109), np.eye(8)]))
