"""Smooths and fields by maximum likelihood, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.interpolate import CubicSpline

import nmix_jax as nm
from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.result import state_of
from tests import direct
from tests.direct_fields import laplace, matern

RNG = np.random.default_rng(1)
POINTS = RNG.uniform(0, 100, (50, 2)).round()[np.r_[:50, :10]]  # Ten places have two sites.
PLAN = pd.DataFrame({"site": range(60), "x": POINTS[:, 0], "y": POINTS[:, 1], "z": RNG.normal(size=60)})
PLAN["team"] = RNG.integers(4, size=60)
FIELD = np.linalg.cholesky(matern(POINTS, POINTS, 1.5, 0.8, 30) + 1e-9 * np.eye(60)) @ RNG.normal(size=60)
COUNTS = RNG.poisson(np.exp(2 + 0.3 * PLAN["z"] + FIELD)).astype(float)
SURVEY = nm.Survey.from_long(PLAN.assign(count=COUNTS))
NEW = pd.DataFrame({"x": [POINTS[0, 0], 33.3, 110, 900], "y": [POINTS[0, 1], 66.6, 50, 900], "z": [0, 1, -1, 0]})


@pytest.fixture(scope="module")
def fit():
    return nm.fit(nm.GLMM("~ z + gp(x, y)"), SURVEY, quadrature=1)


def dense(at):
    return laplace(COUNTS, at[0] + at[1] * PLAN["z"].to_numpy(), matern(POINTS, POINTS, 1.5, *np.exp(at[2:])))


def estimates(fit):
    return np.append(fit.coef, np.log(fit.variance_components()["estimate"]))


def test_a_field_is_fitted_and_kriged_as_by_dense_algebra(fit):
    at = estimates(fit)
    value, _, inverse = dense(at)
    covariance = np.linalg.inv(-direct.hessian(lambda at: dense(at)[0], at))
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(value, abs=1e-5)
    assert_allclose(covariance @ direct.gradient(lambda at: dense(at)[0], at), 0, atol=1e-4)
    assert_allclose(fit.se, np.diag(covariance)[:2] ** 0.5, rtol=1e-3)

    def cross(at):
        return matern(NEW[["x", "y"]].to_numpy(), POINTS, 1.5, *np.exp(at[2:]))

    def linear(at):
        return at[0] + at[1] * NEW["z"].to_numpy() + cross(at) @ dense(at)[1]

    slopes = direct.gradient(linear, at)
    variance = np.exp(2 * at[2]) + np.diag(slopes.T @ covariance @ slopes - cross(at) @ inverse @ cross(at).T)
    predicted = fit.predict("mean", NEW)
    assert_allclose(np.log(predicted["lower"] * predicted["upper"]) / 2, linear(at), atol=1e-5)
    assert_allclose(np.log(predicted["upper"] / predicted["lower"]) / 2 / 1.959964, variance**0.5, rtol=1e-3)
    assert predicted["estimate"].iloc[-1] == pytest.approx(np.exp(at[0] + np.exp(2 * at[2]) / 2), rel=1e-5)
    assert_allclose(fit.predict("mean", NEW, effects=False)["estimate"], np.exp(at[0] + at[1] * NEW["z"]))


def test_terms_of_every_kind_add_their_covariances(x64):
    model = nm.GLMM("~ s(z, k = 5) + gp(x, y, nu = 0.5) + gp(x, y, nu = 2.5, by = z) + (1|team) + (1|site)")
    with pytest.raises(nm.InputError, match="collinear"):  # by= brings z, which the smooth has already.
        model.design(SURVEY)
    model = nm.GLMM("~ s(x, k = 5) + gp(x, y, nu = 0.5) + gp(x, y, nu = 2.5, by = z) + (1|team) + (1|site)")
    problem = Problem.of(model, model.design(SURVEY))
    predictor = problem.design.predictors["mean"]
    basis = problem.design.effects["mean|s(x)"].matrix
    z, team = PLAN["z"].to_numpy(), PLAN["team"].to_numpy()

    def expected(position):
        teams, sites, smooth, *fields = np.exp(position[3:])
        covariance = teams**2 * (team[:, None] == team) + sites**2 * np.eye(60) + smooth**2 * basis @ basis.T
        covariance += matern(POINTS, POINTS, 0.5, *fields[:2]) + matern(POINTS, POINTS, 2.5, *fields[2:]) * np.outer(
            z, z
        )
        return laplace(COUNTS, predictor.matrix @ problem.coordinates.coefficients(position[:3]), covariance)[0]

    position = np.append([2, 0.2, -0.1], np.log([0.3, 0.2, 0.4, 0.5, 20, 0.3, 35]))
    point = surface_for(problem, position)(position, False)
    assert -point.value == pytest.approx(expected(position), abs=1e-5)
    assert_allclose(-point.gradient, direct.gradient(expected, position), atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        nm.Closed("~ gp(x, y, k = 20)", "~ s(day, k = 5) + gp(x, y)"),
        nm.Open("~ s(z, k = 4)", survival="~ s(season)", recruitment="~ gp(x, y)"),
    ],
    ids=["closed", "open"],
)
def test_the_gradient_is_that_of_the_value_in_models_of_abundance(model, x64):
    seasons = 4 if model.has_steps else 1
    plan = PLAN[:30].merge(pd.DataFrame({"season": np.arange(seasons).repeat(2), "visit": [1, 2] * seasons}), "cross")
    rng = np.random.default_rng(2)
    survey = nm.Survey.from_long(plan.assign(day=rng.random(len(plan)), count=rng.poisson(1.5, len(plan))))
    problem = Problem.of(model, model.design(survey))
    scales = [scale.start for own in problem.design.scales.values() for scale in own]
    position = np.append(problem.coordinates.start(model.initial(problem.design)[0]), np.log(scales))
    surface = surface_for(problem, position)
    direction = rng.normal(size=len(position))
    slope = direct.gradient(lambda step: surface(position + step * direction, False).value, np.zeros(1))
    assert surface(position, False).gradient @ direction == pytest.approx(slope[0], rel=1e-5)


def test_fewer_knots_come_close_and_too_few_are_told(fit):
    near = nm.fit(nm.GLMM("~ z + gp(x, y, k = 45)"), SURVEY, quadrature=1)
    assert abs(near.loglik - fit.loglik) < 1
    assert (np.abs(near.coef - fit.coef) < 0.25 * fit.se).all()
    assert_allclose(near.predict("mean", PLAN), near.predict("mean"))
    with pytest.warns(nm.FitWarning, match="Raise k above 10"):
        nm.fit(nm.GLMM("~ z + gp(x, y, k = 10, nu = 0.5)"), SURVEY, quadrature=1)


def test_a_site_with_no_count_is_predicted_as_a_new_place_is(fit):
    unsurveyed = NEW[1:].assign(site=[60, 61, 62], team=0, count=np.nan)
    wider = nm.fit(
        fit.model, nm.Survey.from_long(pd.concat([SURVEY.to_frame().drop(columns="visit"), unsurveyed])), quadrature=1
    )
    assert wider.loglik == pytest.approx(fit.loglik, abs=1e-6)
    limits = ["lower", "upper"]
    assert_allclose(wider.predict("mean")[limits][60:], fit.predict("mean", NEW[1:])[limits], rtol=1e-3)


def test_a_field_or_a_smooth_with_no_variance_is_a_boundary():
    level = nm.Survey.from_long(PLAN.assign(count=5 + np.arange(60) % 2))
    with pytest.warns(nm.FitWarning) as caught:
        found = nm.fit(nm.GLMM("~ s(z) + gp(x, y)"), level)
    assert found.status == "boundary"
    assert ["straight line" in str(caught[0].message), "has no variance" in str(caught[1].message)] == [True, True]
    assert found.loglik == pytest.approx(nm.fit(nm.GLMM("~ z"), level).loglik, abs=1e-5)
    assert_allclose(found.predict("mean", NEW)["estimate"], 5.5, rtol=0.05)


def test_a_saved_fit_predicts_alike(fit, tmp_path):
    nm.save(fit, tmp_path / "fit.nmix")
    assert_frame_equal(nm.load(tmp_path / "fit.nmix").predict("mean", NEW), fit.predict("mean", NEW))


def test_the_likelihood_takes_the_effects(fit):
    with jax.enable_x64(True):
        coef = {"mean": fit.coef.to_numpy(), "mean|gp(x, y)": state_of(fit).estimate.mixed.effects}
        found = nm.log_likelihood(fit.model, SURVEY)(coef)
    assert_allclose(found, direct.stats.poisson.logpmf(COUNTS, fit.fitted()))


CURVE = PLAN.assign(t=np.linspace(0, 24, 60), kind=["a", "b"] * 30)
TRUTH = np.exp(4 + np.sin(CURVE["t"] * np.pi / 12))
WAVY = nm.Survey.from_long(CURVE.assign(count=np.random.default_rng(3).poisson(TRUTH)))


@pytest.mark.parametrize("term", ["s(t)", "s(t, bs = 'cc')", "s(t, k = 12, by = kind)"])
def test_a_smooth_finds_the_curve_and_a_simulation_keeps_it(term):
    found = nm.fit(nm.GLMM(f"~ {term}"), WAVY)
    predicted = found.predict("mean")
    assert (np.abs(predicted["estimate"] - TRUTH.to_numpy()) < 3.5 * predicted["se"]).all()
    assert found.smooths()["edf"].between(3, 8).all()
    simulated = np.mean([found.simulate(seed=seed).counts for seed in range(100)], 0)
    assert_allclose(simulated, predicted["estimate"], rtol=0.1)
    if "cc" in term:
        assert_allclose(*found.predict("mean", {"t": [1.0, 25.0]}).to_numpy())


def test_a_smooths_degrees_of_freedom_are_the_trace_of_its_hat_matrix():
    found = nm.fit(nm.GLMM("~ s(t)"), WAVY, quadrature=1)
    basis = state_of(found).design.effects["mean|s(t)"].matrix
    information = basis.T @ (found.fitted().to_numpy()[:, None] * basis)
    penalty = np.eye(8) / found.variance_components()["estimate"].iloc[0] ** 2
    assert_allclose(found.smooths().iloc[0], [1 + np.trace(np.linalg.solve(information + penalty, information)), 9])
    with pytest.warns(nm.FitWarning, match="k may be too small"):
        nm.fit(nm.GLMM("~ s(t, k = 4)"), WAVY)


@pytest.mark.parametrize("kind", ["cr", "cc"])
def test_the_sum_of_squared_effects_is_the_integrated_squared_curvature(kind):
    term = nm.GLMM(f"~ s(z, k = 7, bs = '{kind}')").design(SURVEY).effects["mean|s(z)"].term
    x = np.linspace(PLAN["z"].min(), PLAN["z"].max(), 4001)
    bends = CubicSpline(x, term.matrix(pd.DataFrame({"z": x})))(x, 2)
    penalty = np.trapezoid(bends[:, :, None] * bends[:, None], x, axis=0)
    assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(x):z", "term of its own"),
        ("I(gp(x, y))", "term of its own"),
        ("(s(x)|team)", "cannot hold"),
        ("s(team, k = 9)", "there are 4"),
        ("s(x, bs = 're')", "write a random effect as"),
        ("s(x, y)", "use gp"),
        ("gp(x, y, nu = 1)", "nu must be"),
        ("gp(x, y, k = z)", "must be a number"),
        ("gp(x, north)", "Unknown column 'north'"),
        ("gp(x, y) + gp(x, y, nu = 0.5)", "twice"),
    ],
)
def test_mistakes_are_refused(formula, message):
    with pytest.raises(nm.InputError, match=message):
        nm.GLMM(formula).design(SURVEY)


def test_coordinates_that_are_absent_or_misplaced_are_told(fit):
    with pytest.warns(nm.FitWarning, match="is left out"):
        fit.predict("mean", NEW[["z"]])
    for wrong in (NEW.drop(columns="y"), NEW.rename(columns={"x": "X", "y": "Y"})):
        with pytest.raises(nm.InputError, match="same name as in the survey"):
            fit.predict("mean", wrong)
    for moved in (PLAN.assign(x=PLAN["x"] + 2e6), PLAN.assign(x=PLAN["x"] / 1000, y=PLAN["y"] / 1000)):
        with pytest.warns(nm.FitWarning, match="same projection"):
            fit.predict("mean", moved)
