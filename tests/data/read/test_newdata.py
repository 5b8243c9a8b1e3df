"""Files of covariates to predict for."""

import pandas as pd
import pytest

from nmix_jax.data.read.newdata import read_newdata
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError

SURVEY = Survey.from_long(pd.DataFrame({"site": ["007", "a"], "count": 0, "who": ["01", "02"], "elev": [1, 2]}))


@pytest.fixture
def read(tmp_path):
    def read(text, **given):
        (tmp_path / "new.csv").write_text(text)
        return read_newdata(tmp_path / "new.csv", SURVEY, given)

    return read


def test_columns_are_typed_as_in_the_survey(read):
    table = read("Plot;who;elev\n007;01;0,5\n012;N/A;02\n", site="plot")
    assert table.fillna("").to_dict("list") == {"site": ["007", "012"], "who": ["01", ""], "elev": [0.5, 2]}
    with pytest.raises(InputError, match="'high' in line 3"):
        read("elev\n1\nhigh\n")


@pytest.mark.parametrize("cells", ["007 12", "1.1 1.10", "1 2 3A", "12345678901234567 1", "1 2", "-1.5 2.25"])
def test_other_columns_come_through_as_written(read, cells):
    table = read("id,elev\n" + "".join(f"{cell},1\n" for cell in cells.split()))
    assert list(map(str, table["id"])) == cells.split()


@pytest.mark.parametrize(
    ("text", "elevations"),
    [
        ("site,elev\n7,1\n,\n\n8,2\n,\n\n", [1, -1, 2, -1]),
        ('"who";"elev"\r\n"";""\r\n01;1\r\n', [-1, 1]),
        ("site,elev\n7,1\n\n8,2\n\n", [1, -1, 2]),
        ("site,elev\n\n7,1\n\n8,2\n\n", [1, 2]),
        ('elev\n1\n\n2\n""\n\n', [1, -1, 2, -1]),
    ],
)
def test_an_empty_row_keeps_its_place(read, text, elevations):
    assert read(text)["elev"].fillna(-1).tolist() == elevations


@pytest.mark.parametrize("write", [pd.DataFrame.to_excel, pd.DataFrame.to_parquet])
def test_an_empty_row_keeps_its_place_in_other_formats(tmp_path, write):
    write(pd.DataFrame({"site": [7, None, 8], "elev": [1, None, 2]}), tmp_path / "new.xlsx", index=False)
    table = read_newdata(tmp_path / "new.xlsx", SURVEY, {})
    assert table.fillna(-1).to_dict("list") == {"site": [7, -1, 8], "elev": [1, -1, 2]}
