"""The exact open likelihoods against enumeration and dense sums."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.models.open.layout import OpenLayout
from nmix_jax.models.open.window import Window
from tests import direct_open as direct

NA = np.nan
COUNTS = np.array([[[2, 1], [0, 3], [1, NA]], [[NA, NA], [2, 2], [4, 1]], [[0, 0], [NA, NA], [1, 0]]])
X = np.array([-1.0, 0.2, 0.8])
BASE = {"abundance": 1.0, "detection": 0.3}
CASES = {
    "constant": ("constant", {"recruitment": 0.1, "survival": 0.6}, {}),
    "notrend-negbin": ("notrend", {"survival": 0.2, "dispersion": 1.2}, {"mixture": "negbin"}),
    "autoreg": ("autoreg", {"recruitment": -0.9, "survival": 0.2}, {}),
    "trend": ("trend", {"growth": 0.1}, {}),
    "ricker-zip": (
        "ricker",
        {"growth": -1, "capacity": 1.6, "immigration": -1, "zero_inflation": -1},
        {"mixture": "zip"},
    ),
    "gompertz-betabinomial": (
        "gompertz",
        {"growth": -0.7, "capacity": 1.4, "precision": 1.5},
        {"observation": "betabinomial"},
    ),
    "density": (
        "autoreg",
        {
            "recruitment": -0.5,
            "survival": 0.9,
            "immigration": -0.7,
            "recruitment_density": -0.1,
            "survival_density": -0.2,
        },
        {},
    ),
}


def evaluate(model, survey, coef):
    """Each site's log-likelihood and the gradient, as a fit computes them, with the likelihoods used."""
    problem = Problem.of(model, model.design(survey))
    theta = problem.coordinates.position(np.concatenate([np.atleast_1d(coef[p.name]) for p in model.parameters]))
    with jax.enable_x64(True):
        surface = Surface(problem, theta)
        point = accurate(surface, surface(theta, False), 1e-10)
        gradient = problem.coordinates.split(np.linalg.solve(problem.coordinates.basis.T, -point.gradient))
        return surface.by_site(theta), gradient, [block.likelihood for block in surface.blocks]


@pytest.mark.parametrize("route", ["shared", "by site", "windows"])
@pytest.mark.parametrize("case", CASES)
def test_forward_pass_equals_enumeration(case, route, monkeypatch):
    dynamics, rates, options = CASES[case]
    link, varied = {**BASE, **rates}, next(iter(rates))
    slope = 0.0 if route == "shared" else 0.3
    if route == "windows":
        monkeypatch.setattr(OpenLayout, "_largest_grid", lambda self: 0)
    formulas = dict.fromkeys(rates, "~ 1") | ({varied: "~ x"} if slope else {})
    coef = link | ({varied: [link[varied], slope]} if slope else {})
    got, gradient, used = evaluate(
        nm.Open(dynamics=dynamics, **options, **formulas), direct.survey_of(COUNTS, x=X), coef
    )

    def enumerated(change):
        links = [link | {varied: link[varied] + slope * x + change} for x in X]
        return np.array(
            [special.logsumexp(direct.every_path(y, dynamics, at, 60)) for y, at in zip(COUNTS, links, strict=True)]
        )

    assert all(isinstance(likelihood, Window) == (route == "windows") for likelihood in used)
    np.testing.assert_allclose(got, enumerated(0), atol=1e-9)
    assert gradient[varied][0] == pytest.approx((enumerated(1e-5) - enumerated(-1e-5)).sum() / 2e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("dynamics", "rates"),
    [
        ("constant", {"recruitment": 5.0, "survival": 0.5}),
        ("trend", {"growth": 0.05}),
        ("autoreg", {"recruitment": -1.0, "survival": 0.5}),
    ],
)
def test_windows_that_skip_values_equal_a_dense_sum(dynamics, rates, monkeypatch):
    monkeypatch.setattr(OpenLayout, "_largest_grid", lambda self: 0)
    counts, link = np.array([[[190], [230], [NA], [170]]]), {"abundance": 6.0, "detection": -0.2, **rates}
    got, _, (window,) = evaluate(nm.Open(dynamics=dynamics), direct.survey_of(counts), link)
    assert window.size < 200  # N's posterior spans more whole numbers than that.
    assert got[0] == pytest.approx(direct.forward(counts[0], dynamics, link, 800), abs=1e-9)


def two_counts(first, second, link):
    """Two single counts share a Poisson number of animals seen in both seasons."""
    mean, gains = np.exp(link["abundance"]), np.exp(link["recruitment"])
    survival, p = special.expit(link["survival"]), special.expit(link["detection"])
    both, shared = np.arange(min(first, second) + 1), mean * survival * p * p
    terms = stats.poisson.logpmf(both, shared) + stats.poisson.logpmf(first - both, mean * p - shared)
    return special.logsumexp(terms + stats.poisson.logpmf(second - both, (mean * survival + gains) * p - shared))


@pytest.mark.parametrize("counts", [(3, 2), (0, 60)])
def test_pure_function_is_right_far_from_the_counts(counts, x64):
    function = nm.log_likelihood(nm.Open(), direct.survey_of([[[counts[0]], [counts[1]]]]))
    both = jax.jit(jax.value_and_grad(lambda link: function(link).sum()))
    for at in [(1, 0, 1, 0), (7, 5, 1, 0), (-8, -9, 3, 2), (20.7, 19, 1, -20), (5, 3, -6, -4), (1, 1, 9, 7)]:
        link = dict(zip(["abundance", "recruitment", "survival", "detection"], map(float, at), strict=True))
        value, gradient = both(link)
        assert value == pytest.approx(two_counts(*counts, link), abs=1e-7), at
        for name, x in link.items():
            ahead, behind = (two_counts(*counts, link | {name: x + step}) for step in (1e-5, -1e-5))
            assert gradient[name] == pytest.approx((ahead - behind) / 2e-5, rel=1e-5, abs=1e-5), (at, name)


def test_a_gap_is_that_many_steps_and_covariates_drive_the_step_out_of_their_season():
    frame = direct.design(2, 4).assign(rain=[0.0, 1, 0, 5] * 2, count=[NA, NA, NA, 3, NA, NA, NA, 1])
    survey = nm.Survey.from_long(frame.drop(index=[1, 2]))
    coef = {"abundance": 1.0, "recruitment": [0.0, 0.7], "survival": 0.4, "detection": 0.0}
    mean = np.e
    for rain in (0, 1, 0):
        mean = mean * special.expit(0.4) + np.exp(0.7 * rain)
    got = evaluate(nm.Open(recruitment="~ rain"), survey, coef)[0]
    np.testing.assert_allclose(got, stats.poisson.logpmf([3, 1], mean / 2), atol=1e-10)


def test_growth_by_season_shares_a_matrix_between_sites():
    coef = {"abundance": 1.0, "growth": [0.3, -0.2], "immigration": -1.0, "detection": 0.3}
    counts = COUNTS.copy()
    counts[:, :2] = NA
    got, _, (grid,) = evaluate(
        nm.Open(dynamics="trend", growth="~ season", immigration="~ 1"), direct.survey_of(counts), coef
    )
    n = np.arange(61)
    prior = np.exp(direct.log_start(n, coef))
    for season in (1, 2):
        prior = prior @ np.exp(direct.log_transition(n, "trend", {"growth": 0.3 - 0.2 * season, "immigration": -1.0}))
    assert grid.sharing == "season"
    np.testing.assert_allclose(
        got, [np.log(prior @ np.exp(direct.log_counts(n, y[2], coef))) for y in counts], atol=1e-9
    )


def test_max_abundance_cuts_the_sum_without_renormalising():
    link = {**BASE, "growth": 0.1}
    got = evaluate(nm.Open(dynamics="trend", max_abundance=5), direct.survey_of(COUNTS), link)[0]
    np.testing.assert_allclose(
        got, [special.logsumexp(direct.every_path(y, "trend", link, 5)) for y in COUNTS], atol=1e-10
    )


@pytest.mark.parametrize("route", ["grid", "windows"])
def test_latent_and_joint_draws_equal_enumeration(route, monkeypatch):
    if route == "windows":
        monkeypatch.setattr(OpenLayout, "_largest_grid", lambda self: 0)
    fixed = {"abundance": 3.0, "recruitment": 1.0, "survival": 0.7, "detection": 0.4, "zero_inflation": 0.3}
    link = {name: (np.log if name in ("abundance", "recruitment") else special.logit)(x) for name, x in fixed.items()}
    fit, n = nm.fit(nm.Open(mixture="zip"), direct.survey_of(COUNTS), fixed=fixed), np.arange(41)
    latent, draws = fit.latent(), fit.latent_draws(600, seed=1)
    for site, counts in enumerate(COUNTS, 1):
        joint = special.softmax(direct.every_path(counts, "constant", link, 40))
        margins = [joint.sum(tuple(axis for axis in range(3) if axis != season)) for season in range(3)]
        np.testing.assert_allclose(latent.loc[site, "mean"], [margin @ n for margin in margins], atol=1e-8)
        assert latent.loc[site, "upper"].tolist() == [np.searchsorted(margin.cumsum(), 0.975) for margin in margins]
        changes = (draws[site][1] - draws[site][2]) ** 2
        assert abs(changes.mean() - (joint.sum(2) * (n[:, None] - n) ** 2).sum()) < 4 * changes.sem()
    np.testing.assert_allclose(fit.total()["estimate"], latent["mean"].groupby("season").sum())


def test_no_survivor_lost_and_no_recruit_gained_is_the_closed_model():
    survey = nm.simulate(nm.Closed(), direct.design(40, 3, 2), {"abundance": 1.2, "detection": 0.2}, seed=3)
    opened = nm.fit(nm.Open(), survey, fixed={"survival": 1, "recruitment": 0})
    with pytest.warns(nm.FitWarning, match="the same animals from season 1 to season 3"):
        closed = nm.fit(nm.Closed(), survey)
    assert (opened.status, opened.n_parameters) == ("converged", 2)
    assert opened.loglik == pytest.approx(closed.loglik, abs=1e-9)
    np.testing.assert_allclose(opened.se[closed.se.index], closed.se, rtol=1e-5)
    assert opened.truncation_error < 1e-8 < opened.max_abundance - np.nanmax(survey.counts)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dynamics": "logistic"}, "ricker"),
        ({"immigration": "~ 1"}, "has no immigration"),
        ({"dynamics": "trend", "survival": "~ 1"}, "survival"),
        ({"dynamics": "ricker", "likelihood": "gaussian"}, "linear"),
        ({"dynamics": "trend", "likelihood": "normal-transitions"}, "no survivors"),
        ({"likelihood": "gaussian", "max_abundance": 50}, "max_abundance"),
    ],
)
def test_senseless_options_are_refused_by_name(options, words):
    with pytest.raises(nm.InputError, match=words):
        nm.Open(**options)


def test_surveys_that_do_not_suit_are_refused():
    with pytest.raises(nm.InputError, match="season"):
        nm.fit(nm.Open(), nm.example_survey())
    with pytest.raises(nm.InputError, match="exact likelihood"):
        nm.fit(nm.Open(likelihood="normal-transitions"), direct.survey_of(COUNTS * 1e6))
    with pytest.raises(nm.InputError, match="gaussian"):
        nm.fit(nm.Open(), direct.survey_of(np.full((2, 3, 1), 5e7)), fixed={"recruitment": 0.1})
