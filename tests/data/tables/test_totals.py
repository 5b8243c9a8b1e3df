"""Rows and columns that summarise the others, in wide and long tables alike."""

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm

COUNTS = pd.DataFrame(np.random.default_rng(1).poisson(3, (40, 3)), [f"P{n}" for n in range(40)], ["y1", "y2", "y3"])


def row(name, values):
    return values.to_frame(name).T


@pytest.fixture(params=["wide", "long"])
def read(request):
    def read(*parts):
        wide = pd.concat(parts).rename_axis("site").reset_index()
        if request.param == "wide":
            return nm.Survey.from_wide(wide)
        return nm.Survey.from_long(wide.melt("site", var_name="visit", value_name="count"))

    return read


@pytest.mark.parametrize(
    ("parts", "doubt"),
    [
        ([COUNTS, row("Z", COUNTS.sum())], "sums of all the other sites"),
        ([COUNTS, row("Z", COUNTS.sum()), row("Top", COUNTS.max())], "sums of some"),
        ([COUNTS[:9], row("Jura", COUNTS[:9].sum()), COUNTS[9:], row("Alps", COUNTS[9:].sum())], "sums of some"),
        ([COUNTS, row("Z", COUNTS[3:].sum() + 1)], "nearly the sums"),
        ([COUNTS, row("Tot.", COUNTS[:9].sum())], "'Tot.'"),
        ([COUNTS, row("Max", COUNTS.max())], "largest of the other sites"),
        ([COUNTS.assign(y4=COUNTS.sum(axis=1))], "the other visits"),
        ([COUNTS.assign(y4=COUNTS.max(axis=1))], "the other visits"),
    ],
)
def test_a_summary_is_noticed(read, parts, doubt):
    with pytest.warns(nm.FitWarning, match=doubt):
        read(*parts)


def test_sites_with_unlucky_names(read):
    assert len(read(COUNTS.rename({"P1": "All Saints", "P2": "Max"})).sites) == 40


def test_years_in_wide_tables_and_arrays():
    with pytest.warns(nm.FitWarning, match="site='Plot' and season='Year'"):
        nm.Survey.from_wide(COUNTS.reset_index(drop=True).assign(Plot=np.arange(40) // 2, Year=[2004, 2005] * 20))
    with pytest.warns(nm.FitWarning, match="years 2004 to 2006"):
        nm.Survey.from_arrays(COUNTS.set_axis([2004, 2005, 2006], axis=1))
    nm.Survey.from_arrays(COUNTS.set_axis(["2004-12-01", "2005-01-01", "2005-02-01"], axis=1))
