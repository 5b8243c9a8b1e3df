"""The patch model against SciPy's version of its filter, exact enumeration, `Open` and its own simulator."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, logit

import nmix_jax as nm
from nmix_jax.models.model import Plan
from nmix_jax.models.spatial.metapopulation import Metapopulation
from tests.direct_spatial import enumerated, filtered, slopes
from tests.given_counts import latent_at

# A chain of four patches, the last two at one place, and an island. The second patch was never surveyed.
PAIRS = [(1, 2), (2, 3), (3, 4)]
ADJACENT = np.pad(np.eye(4, k=1) + np.eye(4, k=-1), (0, 1))
X, COVER = np.array([0, 1, 2.5, 2.5, 9]), np.random.default_rng(0).normal(size=(5, 4))
COUNTS = np.random.default_rng(1).poisson(1.5, (5, 4, 2)) * 1.0
COUNTS[1] = COUNTS[0, 0] = COUNTS[2, 3] = COUNTS[3, 1, 0] = np.nan
COEF = {"abundance": [1.0, 0.3], "survival": [0.6], "recruitment": [-1.0], "emigration": [-0.5], "detection": [0.2]}


def survey_of(counts):
    return nm.Survey.from_arrays(counts, site_covariates={"x": X, "y": 0 * X}, season_covariates={"cover": COVER})


def normalised(weights, axis):
    return weights / np.maximum(weights.sum(axis, keepdims=True), 1e-300)


def direct(coef, weights):
    def linear(name):
        return coef[name][0] + (coef[name][1] * COVER if len(coef[name]) > 1 else 0)

    rates = {name: expit(linear(name)) for name in ("survival", "emigration", "detection") if name in coef}
    rates |= {name: np.exp(linear(name)) for name in ("recruitment", "growth") if name in coef}
    return filtered(COUNTS, weights(coef), 48, np.exp(linear("abundance"))[:, 0], **rates)


def decaying(coef):
    distance = np.abs(X - X[:, None])
    return normalised(np.exp(-distance / np.exp(coef["dispersal"])) * (distance < 3) * (1 - np.eye(5)), 0)


@pytest.mark.parametrize(
    ("options", "coef", "weights"),
    [
        ({"neighbours": PAIRS}, COEF, lambda _: normalised(ADJACENT, 0)),
        (
            {"coordinates": ("x", "y"), "max_distance": 3, "emigration": "~ cover", "max_abundance": 47},
            COEF | {"emigration": [-0.5, 0.7], "dispersal": [0.4]},
            decaying,
        ),
        (
            {"neighbours": np.triu(ADJACENT) + 2 * ADJACENT, "normalise": "destination", "dynamics": "trend"}
            | {"max_abundance": 47},
            {name: COEF[name] for name in ("abundance", "emigration", "detection")} | {"growth": [-0.1]},
            lambda _: normalised(np.triu(ADJACENT) + 2 * ADJACENT, 1),
        ),
    ],
    ids=["pairs", "coordinates", "trend"],
)
def test_values_and_gradients_are_those_of_the_filter(x64, options, coef, weights):
    loglik = nm.log_likelihood(Metapopulation("~ cover", **options), survey_of(COUNTS))
    at = {name: np.array(value) for name, value in coef.items()}
    gradient, by_site = jax.jit(jax.grad(lambda at: (lambda x: (x.sum(), x))(loglik(at)), has_aux=True))(at)
    np.testing.assert_allclose(by_site, direct(coef, weights), atol=1e-9)
    assert by_site[1] == 0
    for name, slope in slopes(lambda coef: direct(coef, weights).sum(), coef).items():
        np.testing.assert_allclose(gradient[name], slope, atol=1e-6)


def test_no_emigration_is_the_open_model_and_an_uncounted_patch_gets_room(x64):
    survey, rest = survey_of(COUNTS), {name: COEF[name] for name in COEF if name != "emigration"}
    loglik = nm.log_likelihood(Metapopulation("~ cover", neighbours=PAIRS), survey)
    expected = nm.log_likelihood(nm.Open("~ cover", dynamics="autoreg", max_abundance=63), survey)(rest)
    np.testing.assert_allclose(loglik(rest | {"emigration": [-690.0]}), expected, atol=1e-11)
    # Only the patch with no counts outgrows the grid, but the others depend on it.
    crowded = rest | {"abundance": [4.6, 0.0], "detection": [2.0]}
    wide = nm.log_likelihood(nm.Open("~ cover", dynamics="autoreg", max_abundance=255), survey)
    np.testing.assert_allclose(loglik(crowded | {"emigration": [-690.0]}), wide(crowded), atol=1e-8)


def test_the_approximation_is_close_to_enumeration_and_exact_when_n_is_known(x64):
    counts = np.array([[[2, 1], [1, 1], [0, 2], [1, 0]], [[0, 1], [2, 2], [1, 0], [3, 1]]], float)
    swap, model = 1 - np.eye(2), Metapopulation(neighbours=[(1, 2)], dynamics="trend", max_abundance=31)
    loglik = nm.log_likelihood(model, nm.Survey.from_arrays(counts))
    coef = {"abundance": np.log(2), "growth": 0.0, "emigration": logit(0.3), "detection": 0.0}
    exact = enumerated(counts, swap, 32, 2, 0.5, 0.3, growth=1)
    assert loglik(coef).sum() == pytest.approx(exact, abs=0.1)
    # Perfect detection leaves the patches nothing to be correlated about.
    counts[..., 1] = counts[..., 0]
    loglik = nm.log_likelihood(model, nm.Survey.from_arrays(counts))
    exact = enumerated(counts, swap, 32, 2, 1.0, 0.3, growth=1)
    assert loglik(coef | {"detection": 40.0}).sum() == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("rates", [{"survival": 0.7, "recruitment": 0.2}, {"growth": 0.9}], ids=["autoreg", "trend"])
def test_the_simulator_draws_from_the_enumerated_distribution(rates):
    """Each pair of patches is one draw. Their weights differ by direction, and are used as given."""
    pairs, weights = 40_000, np.array([[0, 0.4], [1.0, 0]])
    dynamics = "trend" if "growth" in rates else "autoreg"
    model = Metapopulation(neighbours=sparse.kron(sparse.eye(pairs), weights), normalise="none", dynamics=dynamics)
    coef = {name: (logit if name == "survival" else np.log)(value) for name, value in rates.items()}
    coef |= {"abundance": np.log(0.8), "emigration": 0.0, "detection": logit(0.7)}
    drawn = nm.simulate(model, nm.Survey.from_arrays(np.zeros((2 * pairs, 2, 1))), coef, seed=1).counts
    outcomes, times = np.unique(drawn.reshape(pairs, 4), axis=0, return_counts=True)
    for outcome, seen in zip(outcomes[times > 400], times[times > 400], strict=True):
        expected = pairs * np.exp(enumerated(outcome.reshape(2, 2, 1), weights, 20, 0.8, 0.7, 0.5, **rates))
        assert abs(seen - expected) < 4 * np.sqrt(expected)
    assert (times > 400).sum() > 15


@pytest.fixture(scope="module")
def ring():
    """A fit to a ring of patches, with the true N."""
    model = Metapopulation(neighbours=[(i + 1, (i + 1) % 120 + 1) for i in range(120)])
    truth = {"abundance": np.log(2), "survival": 1.0, "recruitment": -1.4, "emigration": -0.5, "detection": 0.3}
    plan = nm.Survey.from_arrays(np.zeros((120, 6, 1)))
    n = nm.simulate(model, plan, truth | {"detection": np.inf}, seed=2).counts.reshape(120, 6).astype(int)
    counts = np.random.default_rng(3).binomial(n[..., None], expit(0.3), (120, 6, 3)) * 1.0
    counts[7] = np.nan
    return nm.fit(model, nm.Survey.from_arrays(counts)), truth, n


def test_a_fit_finds_the_truth_and_says_that_it_is_approximate(ring):
    fit, truth, n = ring
    assert fit.status == "converged"
    assert "approximate likelihood" in repr(fit)
    assert (np.abs(fit.coef.to_numpy() - list(truth.values())) < 3 * fit.se.to_numpy()).all()
    latent, total = fit.latent(), fit.total()
    assert ((latent["lower"] <= n.ravel()) & (n.ravel() <= latent["upper"])).mean() > 0.95
    assert (np.abs(total["estimate"] - n.sum(0)) < 3 * total["se"]).all()


def test_draws_of_n_have_the_smoothed_moments(ring):
    fit, rng = ring[0], np.random.default_rng(4)
    latent, at = latent_at(fit.model, fit.model.design(fit.survey), fit.coef)
    draws = np.array([latent.draw(at, rng).n for _ in range(300)])
    errors = (draws.mean(0) - latent.means(at)) / np.sqrt(draws.var(0) / 300 + 1e-5)
    assert np.std(errors) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(draws.var(0).sum(0), latent.total_variance(at), rtol=0.1)


def test_the_grid_grows_until_it_holds_a_patch_with_no_counts(x64):
    model, counts = Metapopulation(neighbours=[(1, 2)], dynamics="trend"), np.array([[[1], [2]], [[np.nan], [np.nan]]])
    design = model.design(nm.Survey.from_arrays(counts))
    coef = {"abundance": np.log(2), "growth": np.log(2.5), "emigration": -690.0, "detection": 0.0}
    values = design.linear({name: np.array([value]) for name, value in coef.items()})
    latent, at = latent_at(model, design, coef)
    assert latent.blocks[0].likelihood.size > model.blocks(design, Plan(values))[0].likelihood.size
    np.testing.assert_allclose(latent.means(at)[1], [2, 5], rtol=1e-9)


def test_a_patch_without_its_covariate_has_average_rates():
    frame = survey_of(COUNTS).to_frame()
    frame.loc[frame["site"] == 2, "x"] = np.nan
    with pytest.warns(nm.FitWarning, match="abundance are unknown at 1 of 5 sites, such as 2"):
        design = Metapopulation("~ x", neighbours=PAIRS).design(nm.Survey.from_long(frame))
    assert design.predictors["abundance"].matrix[1].tolist() == [1, np.delete(X, 1).mean()]


def test_options_rebuild_the_model():
    model = Metapopulation("~ x", neighbours=PAIRS, coordinates=("x", "y"), dispersal="~ x", mixture="zip")
    assert Metapopulation(**model.formulas, **json.loads(json.dumps(model.options()))) == model
    assert model.replace(dynamics="trend").formulas.keys() >= {"growth", "dispersal"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs neighbours"),
        ({"neighbours": [(1, 6)]}, "not in the survey: '6'"),
        ({"neighbours": PAIRS, "dispersal": "~ 1"}, "need coordinates"),
        ({"neighbours": PAIRS, "normalise": "sources"}, "Did you mean 'source'"),
        ({"neighbours": PAIRS, "growth": "~ 1"}, "Unknown parameter or option 'growth'"),
        ({"coordinates": ("x", "north")}, "Unknown coordinate column 'north'"),
        ({"coordinates": ("x", "cover")}, "'cover' has more than one value for site 1"),
        ({"coordinates": pd.DataFrame({"x": X})}, "must name one to three columns"),
        ({"coordinates": "x", "max_distance": 0}, "positive number"),
        ({"neighbours": PAIRS, "max_abundance": 2}, "too small"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(Metapopulation(**options), survey_of(COUNTS))


def test_huge_counts_are_refused():
    with pytest.raises(nm.InputError, match="up to 767 animals"):
        nm.fit(Metapopulation(neighbours=PAIRS), survey_of(COUNTS * 1000))
