"""Tables as files and as JSON."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nmix_jax.errors import InputError
from nmix_jax.files import replacing
from nmix_jax.output.tables import plain, write_table

TABLE = pd.DataFrame({"=x": [-1.5, 2.0]}, pd.Index(["=1+1", "marsh"], name="site"))


@pytest.mark.parametrize(("name", "mark"), [("out.csv", ","), ("out.tsv", "\t")])
def test_text_stays_text_in_delimited_files(tmp_path, name, mark):
    write_table(TABLE, tmp_path / name)
    assert (tmp_path / name).read_text().replace(mark, "|").split() == ["site|'=x", "'=1+1|-1.5", "marsh|2.0"]


def test_text_stays_text_in_workbooks(tmp_path):
    write_table(TABLE, tmp_path / "out.xlsx")
    row = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in row] == [("=1+1", "s"), (-1.5, "n")]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write():
        with replacing(target) as temporary:
            temporary.write_text("half")
            raise OSError("disk full")

    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(InputError, match="disk full"):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_json_has_no_infinities():
    assert plain({"a": np.array([1.0, np.inf, np.nan]), "b": np.int64(2)}) == {"a": [1.0, None, None], "b": 2}
