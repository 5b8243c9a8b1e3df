"""Parquet and R's data frames. fixtures/make.R writes the R files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from nmix_jax.data.read.files import read_survey
from nmix_jax.errors import InputError

FIXTURES = Path(__file__).parent / "fixtures"


def test_rds():
    frame = read_survey(FIXTURES / "birds.rds").frame
    assert list(frame["site"]) == ["007", "007", "NA", "NA"]
    assert_array_equal(frame["count"], [3, np.nan, 0, 5])
    assert_array_equal(frame["effort"], [1, 2, np.nan, 4])
    assert_array_equal(frame["scaled"], [-1.5, -0.5, 0.5, 1.5])
    assert list(frame["habitat"].cat.categories) == ["wood", "field"]
    assert list(frame["habitat"].cat.codes) == [0, 0, -1, 1]
    assert frame["wind"].cat.ordered
    first = [pd.Timestamp(2024, 5, 1), pd.Timestamp(2024, 5, 1, 6, 30), True, "Zoë"]
    assert frame.loc[0, ["date", "start", "rain", "observer"]].tolist() == first
    assert frame.loc[1, ["date", "start", "rain", "observer"]].isna().all()


def test_rdata():
    path = FIXTURES / "several.RData"
    assert_frame_equal(read_survey(path, table="birds").frame, read_survey(FIXTURES / "birds.rds").frame)
    wide = read_survey(path, table="wide")
    assert list(wide.sites) == ["a", "b"]
    assert_array_equal(wide.counts, [2, 4, 1, np.nan])
    with pytest.raises(InputError, match="table="):
        read_survey(path)
    with pytest.raises(InputError, match="no data frame"):
        read_survey(FIXTURES / "matrix.rds")


def test_parquet(tmp_path):
    frame = read_survey(FIXTURES / "birds.rds").frame
    frame.set_index("site").to_parquet(tmp_path / "counts.parquet")
    assert_frame_equal(read_survey(tmp_path / "counts.parquet").frame, frame)


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"X\n\0\0\0\3", b"RDX3\n"])
def test_damaged(tmp_path, start):
    (tmp_path / "counts").write_bytes(start + b"\0\1 cut short")
    with pytest.raises(InputError, match="cannot be read"):
        read_survey(tmp_path / "counts")


def test_a_missing_code_applies_to_a_factor(tmp_path):
    habitat = pd.Categorical(["wet", "unknown", "dry"], ["wet", "unknown", "dry"])
    pd.DataFrame({"site": [1, 2, 3], "count": 0, "habitat": habitat}).to_parquet(tmp_path / "counts.parquet")
    found = read_survey(tmp_path / "counts.parquet", missing="unknown").to_frame()["habitat"]
    assert (found.cat.categories.tolist(), found.cat.codes.tolist()) == (["wet", "dry"], [0, -1, 1])


def test_a_saved_result_is_named_as_one():
    with pytest.raises(InputError, match="is a saved result"):
        read_survey(Path(__file__).parents[2] / "output" / "fixtures" / "format1_open.nmix")
