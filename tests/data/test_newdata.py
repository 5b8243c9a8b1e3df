"""Files of covariates to predict for."""

import pandas as pd
import pytest

from nmix_jax.data.newdata import read_newdata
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
