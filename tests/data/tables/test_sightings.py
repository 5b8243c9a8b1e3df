"""A row for each animal or group, and a row for each visit."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import nmix_jax as nm

VISITS = "site,visit,wind\n007,1,3\n007,2,4\n12,1,5\n12,2,6\n"


@pytest.fixture
def read(tmp_path):
    def read(sightings, visits=VISITS, **options):
        (tmp_path / "seen.csv").write_text(sightings)
        (tmp_path / "made.csv").write_text(visits or "")
        return nm.read_survey(tmp_path / "seen.csv", visits=visits and tmp_path / "made.csv", **options)

    return read


def test_a_survey_comes_back_from_its_shuffled_sightings():
    table = nm.example_survey().to_frame().dropna(subset="count").reset_index(drop=True)
    sightings = table.loc[table.index.repeat(table["count"].astype(int)), ["site", "visit"]]
    found = nm.Survey.from_sightings(sightings.sample(frac=1, random_state=1), table.drop(columns="count")[::-1])
    assert_frame_equal(found.to_frame(), table)


@pytest.mark.parametrize(
    ("sightings", "options", "counts"),
    [
        ("site,visit\n12,2\n12,2\n", {}, [0, 0, 0, 2]),
        ("Visit;SITE;sex\n01;007;f\n2;12;m\n", {}, [1, 0, 0, 1]),
        ("site,visit,count\n12,1,3\n12,1,2\n007,2,0\n", {}, [0, 0, 5, 0]),
        ("site,visit,flock\n12,1,3\n", {"count": "flock"}, [0, 0, 3, 0]),
        ("site,visit\n", {}, [0, 0, 0, 0]),
        ("site,visit,category\n12,1,h10\n", {}, [0] * 7 + [1] + [0] * 4),
        ("site,visit,distance\n12,1,10\n12,1,10.5\n12,2,\n", {"breaks": [0, 10, 20]}, [0, 0, 0, 0, 1, 1, 0, 0]),
    ],
)
def test_zeros_are_filled_in(read, sightings, options, counts):
    assert read(sightings, **options).counts.tolist() == counts


def test_visits_may_be_dates_spelt_in_two_ways(read):
    survey = read("plot,day\na,31.05.2024\n", "plot,day\na,2024-06-01\na,2024-05-31\n", site="plot", visit="day")
    assert survey.counts.tolist() == [1, 0]


def test_both_tables_in_one_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"site": [2, 2]}).to_excel(book, sheet_name="seen", index=False)
        pd.DataFrame({"site": [1, 2], "elev": [5, 6]}).to_excel(book, sheet_name="made", index=False)
    assert nm.read_survey(tmp_path / "book.xlsx", table="seen", visits_table="made").counts.tolist() == [0, 2]


def test_distances_alone_with_blanks_for_empty_lines(read):
    text = "site,length,distance,count,sex\na,100,3,1,f\na,,12,2,m\nb,200,,,\nc,150,20,1,m\nd,50,,0,\n"
    frame = read(text, None, breaks=[0, 10, 20]).to_frame()
    assert frame["count"].tolist() == [1, 2, 0, 0, 0, 1, 0, 0]
    assert (frame["length"].tolist(), "sex" in frame) == (np.repeat([100, 200, 150, 50], 2).tolist(), False)


@pytest.mark.parametrize(
    ("sightings", "options", "message"),
    [
        ("site,visit\n12,1\n12,3\n", {}, "line 3 of seen.csv is at site '12', visit '3', which is not among"),
        ("site,visit\n7,1\n", {}, "not among the visits"),
        ("site\n12\n", {}, "no visit column"),
        ("site,visit,season\n12,1,1\n", {}, "season column, and the visits do not"),
        ("site,visit,count\n12,1,\n", {}, "line 2 of seen.csv has no count"),
        ("site,visit,distance\n12,1,3\n12,1,\n", {"breaks": [0, 5]}, "line 3 of seen.csv has no distance"),
        ("site,visit,distance,count\n12,1,,2\n", {"breaks": [0, 5]}, "has no distance"),
        ("site,visit,distance\n12,1,far\n", {"breaks": [0, 5]}, "'far' in line 2"),
        ("site,visit\n12,1\n", {"visits": None}, "give the visits="),
        ("site,visit\n12,1\n", {"counts": "y"}, "counts= does not apply"),
        ("site,visit,r\n12,1,3\n", {"distance": "r"}, "needs breaks="),
    ],
)
def test_mistakes_are_refused(read, sightings, options, message):
    with pytest.raises(nm.InputError, match=message):
        read(sightings, **options)


@pytest.mark.parametrize(
    ("sightings", "options", "message"),
    [
        ("site,visit,GroupSize\n12,1,3\n", {}, "count='GroupSize'"),
        ("site,visit,species\n12,1,wren\n12,1,jay\n", {}, "'wren', 'jay'"),
        ("site,visit,distance\n12,1,3\n12,1,9\n", {"breaks": [0, 5]}, "Left out 1 of 2"),
        ("site,distance\na,3\nb,4\n", {"breaks": [0, 5], "visits": None}, "Every visit has a sighting"),
    ],
)
def test_what_could_change_the_counts_is_told(read, sightings, options, message):
    with pytest.warns(nm.FitWarning, match=message):
        read(sightings, **options)


def test_a_serial_number_for_a_date_is_pointed_out(read):
    with pytest.raises(nm.InputError, match="Excel's serial number"):
        read("site,visit\na,45425\n", "site,visit\na,2024-05-13\n")


@pytest.mark.parametrize(
    ("sightings", "message"),
    [
        ("site,visit,Year\n12,1,2020\n12,1,2021\n", "season='Year'"),
        ("site,visit,round\n12,1,a\n12,1,b\n", "visit='round'"),
        ("site,visit,species\n12,1,wren\n12,2,\n", "nothing was seen"),
    ],
)
def test_rows_that_may_not_belong_in_a_count_are_told(read, sightings, message):
    with pytest.warns(nm.FitWarning, match=message):
        assert read(sightings).counts.sum() == 2


def test_an_empty_transect_needs_no_species(read):
    survey = read("site,species,distance\na,wren,4\nb,,\n", None, breaks=[0, 10, 20])
    assert survey.counts.tolist() == [1, 0, 0, 0]
