"""Parts of dates and clock times, against Python's own calendar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import nmix_jax as nm
from nmix_jax.data.formula.encoding import encode
from nmix_jax.data.formula.parse import parse_formula

TIMES = pd.Series(pd.Timestamp("1965-01-01") + pd.to_timedelta(np.arange(400) * 97_139, "min"))
TABLE = pd.DataFrame(
    {
        "when": TIMES,
        "iso": TIMES.dt.strftime("%Y-%m-%d"),
        "swiss": TIMES.dt.strftime("%d.%m.%Y"),
        "clock": TIMES.dt.strftime("%H:%M"),
        "american": TIMES.dt.strftime("%I:%M %p"),
        "serial": (TIMES - pd.Timestamp("1899-12-30")).dt.days,
    }
)


def value_of(text):
    return encode(parse_formula(f"~ 0 + offset({text})", "detection"), TABLE)[2]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("year(when)", "%Y"),
        ("month(iso)", "%m"),
        ("mday(when)", "%d"),
        ("yday(when)", "%j"),
        ("yday(as.Date(swiss, '%d.%m.%Y'))", "%j"),
        ("yday(as.Date(serial, origin = '1899-12-30'))", "%j"),
        ("as.numeric(format(when, '%j'))", "%j"),
        ("as.numeric(strftime(when, '%H'))", "%H"),
        ("hour(when)", "%H"),
        ("hour(clock)", "%H"),
        ("hour(american)", "%H"),
        ("minute(when)", "%M"),
        ("minute(american)", "%M"),
    ],
)
def test_parts(text, code):
    assert_array_equal(value_of(text), [int(time.strftime(code)) for time in TIMES])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("yday(serial)", "1899-12-30"),
        ("hour(serial)", "times such as 06:30"),
        ("as.Date(swiss, '%Y-%m-%d')", "do not have that format"),
        ("as.numeric(format(when, '%A'))", "must be one of"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(nm.InputError, match=message):
        value_of(text)
