"""Encoding: column types, fitted state, new data and the errors."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nmix_jax.data.formula.encoding import encode
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.errors import InputError

X = np.array([1.0, 4, 2, 0, 7, 3])
TABLE = pd.DataFrame({"site": list("ABCDEF"), "visit": [1, 2, 3] * 2, "x": X, "h": ["wet", "dry"] * 3})


def run(text, frame=TABLE):
    return encode(parse_formula(text, "detection"), frame)


def test_offsets_add_up_and_need_no_columns():
    encoding, matrix, offset = run("~ 0 + offset(x) + offset(log(visit))")
    assert (encoding.terms, encoding.columns, matrix.shape) == ((), ("x", "visit"), (6, 0))
    assert_allclose(offset, X + np.log(TABLE["visit"]))
    assert_array_equal(run("~ 1 + (1 | absent)")[2], np.zeros(6))


@pytest.mark.parametrize("name", ["c.d", "`c d`", "höhe", "高さ", "lambda", "class", "scale", "log", "C", "T", "pi"])
def test_any_column_name_works(name):
    encoding, matrix, _ = run(f"~ scale({name}) + log({name} + 1)", pd.DataFrame({name.strip("`"): X}))
    assert encoding.terms[1] == f"scale({name})"
    assert_allclose(matrix[:, 1], (X - X.mean()) / X.std(ddof=1))


def test_similar_names_keep_their_own_state():
    frame = pd.DataFrame({"c d": X, "c.d": 100 + X**2})
    encoding, matrix, _ = run("~ center(`c d`) + I(c.d - mean(c.d))", frame)
    assert_allclose(matrix[:, 1:].mean(axis=0), 0, atol=1e-12)
    assert_array_equal(encoding.apply(frame[:2])[0], matrix[:2])


def test_names_are_unique():
    assert run("~ h + hwet", TABLE.assign(hwet=X))[0].terms == ("(Intercept)", "hwet", "hwet.1")


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int64", "Float64", "float32", object])
def test_numbers_are_floats_however_stored(dtype):
    frame = pd.DataFrame({"x": pd.Series([1, 100, 20]).astype(dtype)})
    assert_array_equal(run("~ I(-x^2)", frame)[1][:, 1], [-1, -10000, -400])


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Series(["b", "C", "a", "Ä"], dtype=object), ("a", "Ä", "b", "C")),
        (pd.Series(["b", "a", "b"], dtype="string"), ("a", "b")),
        (pd.Categorical(["lo", "hi", "lo"], categories=["none", "lo", "hi"]), ("lo", "hi")),
        (pd.Series([True, False], dtype="boolean"), ("FALSE", "TRUE")),
        (pd.Series([10.0, 2.0, 0.5]), ("0.5", "2", "10")),
        (pd.to_datetime(["2020-05-02", "2020-05-01"]), ("2020-05-01", "2020-05-02")),
    ],
)
def test_level_order(column, levels):
    assert run("~ C(f)", pd.DataFrame({"f": column}))[0].levels == {"C(f)": levels}


def test_dates_are_days_since_1970():
    text = ["1970-01-03", "2020-03-01", "2021-12-31"]
    dates = pd.Series(pd.to_datetime(text))
    expected = [[2, 3], [18322, 61], [18992, 365]]
    for column in (dates, dates.dt.as_unit("s"), dates.dt.date, dates.dt.tz_localize("UTC+05:00")):
        encoding, matrix, _ = run("~ 0 + d + yday(d)", pd.DataFrame({"d": column}))
        assert_array_equal(matrix, expected)
    assert_array_equal(encoding.apply(pd.DataFrame({"d": text}))[0], expected)
    with pytest.raises(InputError, match=r"'d'.*had date"):
        encoding.apply(pd.DataFrame({"d": [61]}))


def test_missing_values_in_new_data_give_nan_rows_in_place():
    encoding, matrix, offset = run("~ scale(x) + h + offset(visit)")
    new = TABLE.set_axis([9, 9, 7, 3, 2, 1]).assign(x=[np.nan, *X[1:]], h=["wet", "dry", None, *TABLE["h"][3:]])
    matrix[[0, 2]], offset[[0, 2]] = np.nan, np.nan
    assert_array_equal(encoding.apply(new)[0], matrix)
    assert_array_equal(encoding.apply(new)[1], offset)
    assert np.isnan(encoding.apply(TABLE.assign(h=np.nan))[0]).all()
    assert encoding.apply(TABLE[:0])[0].shape == (0, 3)


def test_new_data_may_be_stored_differently():
    encoding, matrix, _ = run("~ factor(visit) + h + x")
    new = TABLE.assign(
        visit=TABLE["visit"].astype(float),
        h=pd.Categorical(TABLE["h"], categories=["wet", "unused", "dry"]),
        x=X.astype(str),
    )
    assert_array_equal(encoding.apply(new)[0], matrix)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (TABLE.assign(h="bog"), "h: Unknown level 'bog'"),
        (TABLE.assign(visit=4), "factor(visit): Unknown level '4'"),
        (TABLE.drop(columns="x"), "column 'x'"),
        (TABLE.assign(x="high"), "column 'x': it needs numbers but was given text such as 'high'"),
        (pd.concat([TABLE, TABLE["x"]], axis=1), "more than one column named 'x'"),
    ],
)
def test_bad_new_data(new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run("~ factor(visit) + h + x")[0].apply(new)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ log(x)", "log(x) meets the value -inf at site D, visit 1"),
        ("~ scale(log(x))", "-inf at site D, visit 1"),
        ("~ offset(1/x)", "offset(1/x) meets the value inf at site D"),
        ("~ I(sqrt(x - 1) > 1)", "nan at site D"),
        ("~ I(9^9^9^9)", "inf at site A"),
        ("~ I(x * 1e200):I(visit * 1e200)", "inf at site A"),
        ("~ x + visit + I(2*x)", "'I(2 * x)' is collinear with 'x', so"),
        ("~ x + I(1e9 - x/1000)", "collinear"),
        ("~ x + I(0*x + 0.1)", "constant (always 0.1)"),
        ("~ 0 + I(0*x)", "constant at 0"),
        ("~ scale(0*x)", "constant"),
        ("~ site + x", "7 coefficients but only 6 rows"),
        ("~ I(x > 100)", "only one level, 'FALSE'"),
        ("~ log(h)", "text such as 'dry'"),
        ("~ offset(h)", "needs numbers"),
        ("~ poly(visit, 3)", "4 distinct values"),
        ("~ poly(x, 1e9)", "whole number"),
        ("~ poly(x, visit)", "whole number"),
        ("~ bs(x, df = 2)", "whole number from 3"),
        ("~ ns(x, knots = 9)", "strictly between 0 and 7"),
        ("~ I(x + c(1, 2))", "one number per row"),
        ("~ relevel(c(1, 2), 2)", "not a list"),
        ("~ c(h)", "factor()"),
        ("~ relevel(h, 'bog')", "Unknown level 'bog'"),
        ("~ yday(x)", "needs dates"),
        ("~ X", "Unknown column 'X'"),
    ],
)
def test_bad_terms(text, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        run(text)
    assert "detection" in str(caught.value)


def test_rank_check_ignores_units():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"year": rng.integers(2004, 2018, 9000), "elev": rng.uniform(250, 2750, 9000)})
    run("~ year + I(year^2) + I(year^3) + elev + I(elev^2) + I(elev^3)", frame)
    run("~ I(elev * 1e-200) + I(year * 1e200)", frame)
    with pytest.raises(InputError, match=re.escape("with '(Intercept)', 'year', 'I(year^2)', so")):
        run("~ year + elev + I(year^2) + I((year - 2010)^2)", frame)


def test_splines_survive_ties_at_a_boundary():
    frame = pd.DataFrame({"cover": [0, 0, 0, 0, 0, 1, 2, 5, 7, 9]})
    assert run("~ ns(cover, 3)", frame)[1].shape == (10, 4)


def test_a_factor_with_a_level_per_row_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="above the limit"):
        run("~ factor(x)", pd.DataFrame({"x": np.arange(6000)}))


def test_factor_around_a_grouping_changes_nothing():
    assert (
        parse_formula("~ (1 | factor(visit))", "detection").random == parse_formula("~ (1|visit)", "detection").random
    )
