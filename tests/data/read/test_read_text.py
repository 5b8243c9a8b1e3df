"""Delimited text, as people save it."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from nmix_jax.data.read import delimited
from nmix_jax.data.read.files import read_survey
from nmix_jax.errors import FitWarning, InputError

CLEAN = """site,visit,count,elev,date
007,1,3,1250.5,2024-05-01
007,2,,1250.5,2024-05-21
Étang 1,1,0,-3.25,2024-05-02
NA,1,12,,2024-06-14
"""
HEADER, *ROWS = CLEAN.splitlines()
SHORT = "site,visit,count,x\n"


@pytest.fixture(params=["rows", "bulk"])
def read(request, tmp_path, monkeypatch):
    """Read text or bytes, once with each of the two splitters."""
    monkeypatch.setattr(delimited, "BULK", 0 if request.param == "bulk" else 10**9)

    def read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_survey(path, **options)

    return read


def test_clean(read):
    frame = read(CLEAN).frame
    assert list(frame["site"]) == ["007", "007", "NA", "Étang 1"]
    assert_array_equal(frame["count"], [3, np.nan, 12, 0])
    assert_array_equal(frame["elev"], [1250.5, 1250.5, np.nan, -3.25])
    assert frame["date"][0] == pd.Timestamp(2024, 5, 1)


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Bird counts, 2024\nSite,North ridge\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "comments": "# exported\n" + CLEAN + "# end\n",
    "header case": CLEAN.replace("site,visit,count", " Site ,VISIT, Count"),
    "padding": CLEAN.replace(",", " , "),
    "no-break space": CLEAN.replace("Étang 1", "E\u0301tang\xa01"),
    "na": CLEAN.replace(",,", ",#N/A,"),
    "shuffled": "\n".join([HEADER, *ROWS[::-1]]),
    "repeated header": "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "trailing delimiter": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "write.csv": "\n".join(['"",' + HEADER, *(f'"{at}",{row}' for at, row in enumerate(ROWS))]),
    "write.table": "\n".join([HEADER, *(f'"{at}",{row}' for at, row in enumerate(ROWS))])
    .replace(",,", ",NA,")
    .replace("Étang 1", '"Étang 1"')
    .replace(",", " "),
    "day first": re.sub(r"2024-(..)-(..)", r"\2/\1/2024", CLEAN),
    "month first": re.sub(r"2024-(..)-(..)", r"\1/\2/24", CLEAN),
    "month names": re.sub(r"2024-05-(..)", r"\1-May-2024", CLEAN),
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_clean(read, name):
    assert_frame_equal(read(SAME[name]).frame, read(CLEAN).frame)


def test_code_pages(read):
    with pytest.warns(FitWarning, match="Windows-1252: line 4"):
        assert_frame_equal(read(CLEAN.encode("cp1252")).frame, read(CLEAN).frame)
    russian = "site,count\nБолото,1\n".encode("cp1251")
    with pytest.raises(InputError, match="encoding="):
        read(russian)
    assert list(read(russian, encoding="cp1251").sites) == ["Болото"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (SHORT, "no rows"),
        ("1,1,3\n1,2,4\n", "no header"),
        ("site,visit,birds\n1,1,2\n", "no 'count' column"),
        ("a,1,3,1\n" + SHORT + "b,1,3,1\n", "above the header"),
        ("Title\n\n" + SHORT + "a,1,1,1\n\nb,1,-2,1\n", "'-2' in line 6 of counts.csv (site 'b')"),
        (SHORT + "a,1,1,1\n\nb,1,2.5,1\n", "'2.5' in line 4"),
        (SHORT + "a,1,9007199254740993,1\n", "too large"),
        (SHORT + "a,1,-,1\n", "Write 0 if none"),
        (SHORT + "a,1,1,1\na,1,2,1\n", "site 'a', visit 1: line 2 and line 3"),
        (SHORT + "a,1,1,1\na,2,1\n", "line 3 has 3"),
        (SHORT + "a,1,1,1,5\nb,1,1,2,5\n", "line 2 has 5"),
        (SHORT + 'a,1,1,"x\na,2,1,y\n', "quotation mark"),
        (SHORT + 'a,1,1,"\na,2,1,"\n', "quotation mark"),
        (SHORT + "a,1,1,1\na,2,1,2\na,3,1,calm\n", "'calm' in line 4"),
        (SHORT + "a,1,1,Inf\n", "infinite"),
        (SHORT + "a,1,1,03/04/2024\n", "dayfirst="),
        (SHORT + "a,1,1,24-05-01\n", "year first or last"),
        (SHORT + "a,1,1,2024-02-30\n", "not a date"),
        ("site;count;x\na;1;1.250\n", "decimal="),
        ("site;count;x\na;1;1.5\nb;1;1,5\n", "decimal mark"),
        ("site,count,x,x\na,1,1,2\n", "two different columns named 'x'"),
        ("site,count,\na,1,oops\n", "Column 3 has no name"),
        ("site,count\na,1\nb,2\nTotal,3\n", "totals"),
        (CLEAN.encode() + b"\xe9,1,1,1,\n", "line 6 is in another encoding"),
        (gzip.compress(CLEAN.encode())[:-9], "compressed"),
        (b"\xd0\xcf\x11\xe0\0\0", "cannot be read as a workbook"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    ("cell", "options", "value"),
    [
        ("1.250", {"decimal": ","}, 1250),
        ("1.250", {"decimal": "."}, 1.25),
        ("03/04/2024", {"dayfirst": True}, pd.Timestamp(2024, 4, 3)),
        ("3/4/2024 6:30 PM", {"dayfirst": False}, pd.Timestamp(2024, 3, 4, 18, 30)),
        ("01", {"text": "x"}, "01"),
        ("None", {}, "None"),
        ("F", {}, "F"),
        ("0.30000000000000004", {}, 0.1 + 0.2),
    ],
)
def test_cells(read, cell, options, value):
    assert read(f"site;count;x\na;1;{cell}\n", **options).frame["x"][0] == value


def test_missing_codes(read):
    frame = read(SHORT + "a,1,-1,-999.0\na,2,-,2\n", missing=[-1, "-", -999]).frame
    assert_array_equal(frame[["count", "x"]], [[np.nan, np.nan], [np.nan, 2]])


def test_histories_keep_their_zeros(read):
    assert list(read("site,category,count\n1,101,1\n1,011,2\n").categories) == ["011", "101"]


def test_wide(read):
    frame = read(",y.1,y.2,date.1,date.2\nb,1,,01/05/2024,\na,3,4,02/05/2024,20/05/2024\n").frame
    assert list(frame["site"]) == ["a", "a", "b", "b"]
    assert_array_equal(frame["count"], [3, 4, 1, np.nan])
    assert frame["date"][2] == pd.Timestamp(2024, 5, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "x"},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"text": "x"},
        {"table": 1},
        {"site": "count", "count": "count"},
    ],
)
def test_bad_options(read, options):
    with pytest.raises(InputError):
        read(CLEAN, **options)


def test_bad_paths(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv", None):
        with pytest.raises(InputError):
            read_survey(path)


@pytest.mark.parametrize("rows", ["Total,2,4\nb,1,2\nc,1,2", "b,1,2\nc,1,2\nTOTAL:,2,4\nMean,1,2", "b,1,2\nSum,1,2"])
def test_a_row_of_totals_is_refused_wherever_it_stands(read, rows):
    with pytest.raises(InputError, match="row of totals"):
        read(f"site,y1,y2\n{rows}\n")


def test_text_takes_the_prefix_of_a_visit_covariate(read):
    survey = read("site,y1,y2,who1,who2\na,1,2,01,e\u0301\nb,3,4,1,\u00e9\n", text="who")
    assert survey.to_frame()["who"].tolist() == ["01", "\u00e9", "1", "\u00e9"]


def test_a_missing_code_may_be_a_numpy_number(read):
    assert_array_equal(read("site,count\na,-9\nb,1\n", missing=np.int64(-9)).counts, [np.nan, 1])
