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
    assert plain([pd.NA, pd.NaT, pd.Timestamp("2024-05-31")]) == [None, None, "2024-05-31"]


def test_no_formula_starts_inside_a_cell(tmp_path):
    write_table(pd.DataFrame({"note": ["a\r=1+1", "b;=1+1"]}), tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["note"].tolist() == ["a\n=1+1", "b;'=1+1"]


@pytest.mark.parametrize(("cells", "cause"), [(["a\x1b"], "control character"), (np.zeros(2**20), "do not fit")])
def test_what_a_workbook_cannot_hold_is_named(tmp_path, cells, cause):
    with pytest.raises(InputError, match=cause):
        write_table(pd.DataFrame({"note": cells}), tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())
