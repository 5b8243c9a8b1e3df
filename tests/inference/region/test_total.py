"""Totals over new cells, against the delta method by finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import nmix_jax as nm
from nmix_jax.inference.region import linked, total
from nmix_jax.inference.region.cells import Cells
from nmix_jax.inference.results.result import state_of
from tests import direct
from tests.direct_fields import matern

GRID = pd.DataFrame(
    {"forest": np.linspace(0.2, 0.8, 40), "habitat": ["dry", "wet"] * 20, "part": list("ab") * 19 + ["c"] * 2}
)


def by_hand(fit, means, scatter):
    """The estimates and errors of the totals that `means` gives for any coefficients."""
    slopes = direct.gradient(means, fit.coef.to_numpy())
    variance = np.diag(np.atleast_2d(slopes.T @ fit.covariance.to_numpy() @ slopes))
    return np.column_stack([means(fit.coef.to_numpy()), np.sqrt(variance + scatter)])


def test_closed_totals_by_group(example_fit):
    def means(b):
        return (
            np.exp(b[0] + b[1] * GRID["forest"] + b[2] * (GRID["habitat"] == "wet"))
            .groupby(GRID["part"])
            .sum()
            .to_numpy()
        )

    found = example_fit.total(GRID, by="part")
    assert_allclose(
        found[["estimate", "se"]], by_hand(example_fit, means, means(example_fit.coef.to_numpy())), rtol=1e-6
    )
    assert found[["sites", "left_out", "extrapolated"]].to_numpy().tolist() == [[19, 0, 0], [19, 0, 0], [2, 0, 0]]
    assert example_fit.total(GRID)["estimate"].item() == pytest.approx(found["estimate"].sum())


def test_the_surveys_own_total_by_group(example_fit):
    habitat = example_fit.survey.to_frame().groupby("site")["habitat"].first()
    assert_allclose(example_fit.total(by="habitat")["estimate"], example_fit.latent()["mean"].groupby(habitat).sum())


def test_rows_left_out_and_rows_extrapolated_are_named(example_fit):
    grid = pd.DataFrame({"forest": [0.5, np.nan, 1.5], "habitat": "wet"}, list("abc"))
    with pytest.warns(nm.FitWarning) as caught:
        found = example_fit.total(grid).iloc[0]
    each = example_fit.predict("abundance", grid)["estimate"]
    assert_allclose(
        found[["estimate", "sites", "left_out", "extrapolated"]], [each.sum(), 2, 1, each["c"] / each.sum()]
    )
    assert "lack 'forest': those at index 'b'" in str(caught[0].message)
    assert f"('forest' in 1), and hold {each['c'] / each.sum():.1%}" in str(caught[1].message)
    assert example_fit.extrapolated(grid)["forest"].tolist() == [False, False, True]


@pytest.fixture(scope="module")
def open_fit():
    plan = pd.DataFrame(np.ndindex(60, 3, 2), columns=["site", "season", "visit"])
    plan = plan.assign(forest=plan["site"] / 59, rain=np.random.default_rng(1).random(180).repeat(2))
    model = nm.Open("~ forest", survival="~ rain")
    coef = {"abundance": [1, 0.5], "recruitment": [0], "survival": [0, 1], "detection": [0.5]}
    return nm.fit(model, nm.simulate(model, plan, coef, seed=1))


def test_open_totals_by_season_in_closed_form_and_by_simulation(open_fit):
    rain = np.array([0.2, 0.9])
    grid = GRID[["forest"]].reset_index(names="site").merge(pd.DataFrame({"season": [0, 1], "rain": rain}), "cross")

    def means(b):
        path = [np.exp(b[0] + b[1] * GRID["forest"]).sum()]
        for wet in rain:
            path.append(path[-1] * expit(b[3] + b[4] * wet) + 40 * np.exp(b[2]))
        return np.array(path)

    expected = by_hand(open_fit, means, means(open_fit.coef.to_numpy()))  # Every N is Poisson.
    assert_allclose(open_fit.total(grid.sample(frac=1, random_state=1))[["estimate", "se"]], expected, rtol=1e-6)
    cells = Cells(open_fit.model, state_of(open_fit).design, grid, None, None)
    simulated = total._by_simulation(state_of(open_fit), cells, 3, 0.95)[0]
    assert_allclose(simulated[:, 0], expected[:, 0], rtol=0.005)
    assert_allclose(simulated[:, 1], expected[:, 1], rtol=0.1)
    with pytest.raises(nm.InputError, match="one row for each site in each"):
        open_fit.total(grid[1:])


def test_areas_go_through_density():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"site": np.arange(40).repeat(2), "category": [1, 2] * 40, "count": rng.poisson([3, 1.5] * 40)}
    )
    survey = nm.Survey.from_long(table.assign(metres=100 + table["site"] % 2 * 50))
    for length in (100, "metres"):
        fit = nm.fit(nm.Closed(observation=nm.Distance([0, 25, 50], "line", length=length)), survey)
        density = fit.predict("density")["estimate"].iloc[0]
        assert fit.total({"ha": [10, 0, 30]}, area="ha")["estimate"].item() == pytest.approx(40 * density)


def test_a_site_effect_adds_its_mean_and_its_scatter():
    model = nm.Closed("~ (1|site)")
    coef = {"abundance": [1], "detection": [0.5]}
    survey = nm.simulate(model, nm.Survey.from_arrays(np.zeros((60, 3))), coef, sd={"abundance|site": 0.6}, seed=1)
    fit = nm.fit(model, survey, quadrature=1)
    estimate = state_of(fit).estimate
    root = np.vstack([estimate.root[:1], estimate.mixed.root])
    variance = np.exp(2 * estimate.mixed.hyperparameters[0])
    mean = np.exp(estimate.values[0] + variance / 2)
    error = np.square(30 * mean * np.array([1, variance]) @ root).sum() + 30 * (mean + mean**2 * np.expm1(variance))
    assert_allclose(fit.total(pd.DataFrame(index=range(30)))[["estimate", "se"]], [[30 * mean, error**0.5]], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:For the field")
def test_a_field_far_from_the_sites_adds_all_of_its_covariance(monkeypatch):
    rng = np.random.default_rng(1)
    plan = pd.DataFrame({"site": range(60), "x": rng.uniform(0, 100, 60), "y": rng.uniform(0, 100, 60)})
    model = nm.Closed("~ gp(x, y)")
    truth = {"coef": {"abundance": [2], "detection": [0.5]}, "sd": {"abundance|gp(x, y)": [0.6, 25]}}
    fit = nm.fit(model, nm.simulate(model, plan.merge(pd.DataFrame({"visit": [1, 2, 3]}), "cross"), **truth, seed=1))
    points = 5000 + 4.0 * np.array(list(np.ndindex(20, 20)))
    sd, scale = fit.variance_components()["estimate"]
    estimate = state_of(fit).estimate
    mean = np.exp(estimate.values[0] + sd**2 / 2)
    from_estimates = np.square(400 * mean * (estimate.root[0] + sd**2 * estimate.mixed.root[0])).sum()
    error = np.sqrt(from_estimates + 400 * mean + mean**2 * np.expm1(matern(points, points, 1.5, sd, scale)).sum())
    grid = pd.DataFrame(points, columns=["x", "y"])
    assert_allclose(fit.total(grid)[["estimate", "se"]], [[400 * mean, error]], rtol=1e-4)
    monkeypatch.setattr(linked, "_SAMPLE", 200)
    assert fit.total(grid)["se"].item() == pytest.approx(error, rel=0.02)
    with pytest.raises(nm.InputError, match="lacks the column 'y'"):
        fit.total(grid[["x"]])


@pytest.mark.parametrize(
    ("newdata", "options", "message"),
    [
        (GRID.assign(site=1), {}, "several rows for site 1"),
        (GRID, {"area": 100}, "offset"),
        (GRID, {"by": "canton"}, "Unknown column in by"),
        (GRID.assign(forest=np.nan), {}, "No row"),
        (GRID.assign(habitat="sea"), {}, "Unknown level 'sea'"),
        (None, {"area": 1}, "goes with newdata"),
    ],
)
def test_mistakes_are_refused(example_fit, newdata, options, message):
    with pytest.raises(nm.InputError, match=message):
        example_fit.total(newdata, **options)


def test_an_offset_that_only_abundance_has_is_told():
    plan = pd.DataFrame(np.ndindex(30, 3, 2), columns=["site", "season", "visit"]).assign(area=1.0)
    model = nm.Open("~ offset(log(area))", likelihood="gaussian")
    coef = {"abundance": [5], "recruitment": [4], "survival": [0.5], "detection": [0.5]}
    fit = nm.fit(model, nm.simulate(model, plan, coef, seed=1), fixed={"detection": 0.6, "survival": 0.6})
    with pytest.warns(nm.FitWarning, match="offset of abundance but not of 'recruitment'"):
        fit.total({"area": [25, 25]})
    with pytest.raises(nm.InputError, match="changes with the season"):
        fit.total({"area": [1], "season": [0]}, by="season")


def test_each_levels_curve_has_its_own_range():
    elev = np.r_[np.linspace(0, 1, 30), np.linspace(0, 2, 30)]
    table = pd.DataFrame({"site": range(60), "elev": elev, "soil": np.repeat(["clay", "sand"], 30)})
    counts = np.random.default_rng(1).poisson(np.exp(3 + np.sin(5 * elev)))
    fit = nm.fit(nm.GLMM("~ s(elev, by = soil, k = 12)"), nm.Survey.from_long(table.assign(count=counts)), quadrature=1)
    assert list(fit.extrapolated({"elev": ["1.5", "1.5"], "soil": ["clay", "sand"]})["elev"]) == [True, False]
