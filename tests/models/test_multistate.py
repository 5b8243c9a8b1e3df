"""`Multistate` and `StageStructured` against dense matrices, a dense normal, `Open` and their own simulators."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.models.model import Plan
from nmix_jax.models.multistate.stages import StageStructured
from nmix_jax.models.multistate.states import Multistate
from nmix_jax.models.truncation import TooWideError
from tests import direct_states as direct
from tests.given_counts import draw_of, latent_at

pytestmark = pytest.mark.usefixtures("x64")

STATES = ["well", "ill"]  # Not in alphabetical order.
STAGES = {"egg": "young", "larva": "young", "adult": "grown"}
SEASONS = 3


def table(categories, sites=3, visits=2):
    """A design with a covariate of the site, of the site and season, and of the visit."""
    keys = range(sites), range(SEASONS), range(visits), categories
    frame = pd.DataFrame(itertools.product(*keys), columns=["site", "season", "visit", "category"])
    site, season, visit = frame.site, frame.season, frame.visit
    return frame.assign(x=np.sin(site), z=np.cos(site + 2 * season), w=np.sin(site + season + 3 * visit))


def two_states(likelihood="exact"):
    formulas = dict.fromkeys(("survival", "transition", "recruitment", "misclassification"), "~ 0 + state + z")
    model = Multistate("~ 0 + state + x", "~ 0 + state + w", states=STATES, likelihood=likelihood, **formulas)
    coef = {
        "abundance": [0.3, -0.2, 0.3],
        "survival": [0.8, -0.3, 0.5],
        "transition": [0.6, 0.2, -0.7],
        "recruitment": [-0.5, -1.0, 0.4],
        "detection": [0.7, 0.1, 0.3],
        "misclassification": [-1.5, -0.8, 0.4],
    }

    def rates(coef, x, z, w):
        def linear(name, covariate):
            return np.array(coef[name][:2]) + coef[name][2] * covariate

        def leaving(name):
            a, b = expit(linear(name, z))
            return np.array([[1 - a, a], [b, 1 - b]])

        step = direct.switching(expit(linear("survival", z)), leaving("transition"), np.exp(linear("recruitment", z)))
        recorded = expit(linear("detection", w))[:, None] * leaving("misclassification")
        return np.exp(linear("abundance", x)), step, recorded

    return model, coef, rates, (18, 18)


def three_states(likelihood="exact"):
    coef = {
        "abundance": [-0.9, -1.2, -1.5],
        "survival": [0.5, -0.5, 0.0],
        "transition": [0.2, -0.6, 1.0],
        "destination": [0.7, -0.4, 1.1],
        "recruitment": [-1.5, -2.0, -1.8],
        "detection": [1.0, 0.5, 1.5],
    }

    def rates(coef, x, z, w):
        leave, odds = expit(coef["transition"]), coef["destination"]
        changes = np.array([np.insert(leave[i] * softmax([0, odds[i]]), i, 1 - leave[i]) for i in range(3)])
        step = direct.switching(expit(coef["survival"]), changes, np.exp(coef["recruitment"]))
        return np.exp(coef["abundance"]), step, np.diag(expit(coef["detection"]))

    return Multistate(states=["c", "a", "b"], likelihood=likelihood), coef, rates, (11, 11, 11)


def three_stages(likelihood="exact"):
    formulas = {"survival": "~ 0 + stage + z", "recruitment": "~ z", "immigration": "~ 1"}
    coef = {
        "abundance": [-0.8, -1.0, -0.7],
        "survival": [0.4, -0.2, 0.3, 0.5],
        "recruitment": [-1.3, 0.3],
        "immigration": [-1.5],
        "detection": [0.8, 1.4],
    }

    def rates(coef, x, z, w):
        survival = expit(np.array(coef["survival"][:3]) + coef["survival"][3] * z)
        step = direct.ageing(survival, np.exp(np.dot(coef["recruitment"], [1, z])), np.exp(coef["immigration"][0]))
        return np.exp(coef["abundance"]), step, np.array([[1, 0], [1, 0], [0, 1]]) * expit(coef["detection"])

    return StageStructured(stages=STAGES, likelihood=likelihood, **formulas), coef, rates, (13, 11, 11)


CASES = [two_states, three_states, three_stages]


def gappy_survey(model, coef):
    """Site 1 misses a whole season, site 2 its last, and site 0 a visit and, where allowed, one category's count."""
    frame = nm.simulate(model, table(model.categories), coef, seed=4).to_frame()
    lost = "site == 1 and season == 1 or site == 2 and season == 2 or site == 0 and season == 0 and visit == 0"
    frame.loc[frame.eval(lost), "count"] = np.nan
    if "misclassification" not in coef:
        frame.loc[frame.query("site == 0 and season == 2").index[0], "count"] = np.nan
    return nm.Survey.from_long(frame)


def visits_of(model, survey, site, coef, rates):
    """The first means, the steps, and for each visit its season, counts and chances of recording."""
    own, steps, visits = survey.to_frame().query(f"site == {site}"), {}, []
    for (season, _), rows in own.groupby(["season", "visit"]):
        first, steps[season], recorded = rates(coef, *rows[["x", "z", "w"]].iloc[0])
        counts = rows.set_index(rows.category.astype(str))["count"][list(model.categories)].to_numpy(float)
        visits.append((season, counts[~np.isnan(counts)], recorded[:, ~np.isnan(counts)]))
    return first, [steps[season] for season in range(SEASONS - 1)], visits


def visit_probability(sizes, counts, recorded):
    """P(counts | N), by adding one animal at a time to the distribution of the counts."""
    if not len(counts):
        return 1.0
    box = tuple(int(count) + 1 for count in counts)
    return direct.spread(sizes, box, recorded, np.zeros_like(recorded), 0 * counts)[:, -1]


def dense(model, survey, site, coef, rates, sizes):
    first, steps, visits = visits_of(model, survey, site, coef, rates)
    emissions = np.ones((SEASONS, np.prod(sizes)))
    for season, counts, recorded in visits:
        emissions[season] *= visit_probability(sizes, counts, recorded)
    matrices = [direct.transition_matrix(sizes, *step) for step in steps]
    return direct.forward_backward(stats.poisson.pmf(direct.nodes(sizes), first).prod(1), matrices, emissions)


def values_of(design, coef):
    return design.linear({name: np.array(value) for name, value in coef.items()})


@pytest.mark.parametrize("case", CASES)
def test_the_exact_likelihood_and_its_gradient_equal_dense_matrices(case):
    model, coef, rates, sizes = case()
    survey = gappy_survey(model, coef)
    problem = Problem.of(model, model.design(survey))
    vector = np.concatenate([coef[parameter.name] for parameter in model.parameters])
    theta = problem.coordinates.position(vector)
    surface = Surface(problem, theta)

    def at(theta):
        split = problem.coordinates.split(problem.coordinates.coefficients(theta))
        return np.array([dense(model, survey, site, split, rates, sizes)[0] for site in range(3)])

    np.testing.assert_allclose(surface.by_site(theta), at(theta), atol=1e-6, rtol=0)
    along = np.random.default_rng(0).normal(size=len(theta)) * 1e-4
    slope = (at(theta + along) - at(theta - along)).sum() / 2
    assert -surface(theta, False).gradient @ along == pytest.approx(slope, abs=1e-9)


@pytest.mark.parametrize("case", [two_states, three_stages])
def test_n_given_the_counts_equals_dense_matrices(case):
    model, coef, rates, sizes = case()
    survey, rng = gappy_survey(model, coef), np.random.default_rng(0)
    design = model.design(survey)
    latent, at = latent_at(model, design, coef)
    n = direct.nodes(sizes)
    _, earlier, later = dense(model, survey, 1, coef, rates, sizes)
    mean, square = (earlier * later) @ n, (earlier * later) @ n**2
    np.testing.assert_allclose(latent.means(at)[1], mean, atol=1e-5)

    draws = np.array([latent.draw(at, rng).n for _ in range(200)])
    assert (draws.reshape(200, -1) >= model.proven(design)).all()
    assert (np.abs(draws[:, 1].mean(0) - mean) < 4 * np.sqrt((square - mean**2) / 200)).all()
    if case is three_stages:  # A draw is joint: the second stage are survivors of the first.
        assert (draws[:, :, 1:, 1] <= draws[:, :, :-1, 0]).all()


def dense_normal(first, steps, visits):
    """The mean and covariance of every N and then every count, from the laws of total mean and variance."""
    states, mean, covariance = len(first), first, np.diag(first)

    def append(of, chances, births, arrivals):
        slope = np.zeros((len(mean), chances.shape[1]))
        slope[of * states : (of + 1) * states] = chances + births
        own = mean[of * states : (of + 1) * states]
        noise = sum(m * (np.diag(c + b) - np.outer(c, c)) for m, c, b in zip(own, chances, births, strict=True))
        cross = covariance @ slope
        joint = np.block([[covariance, cross], [cross.T, slope.T @ cross + noise + np.diag(arrivals)]])
        return np.concatenate([mean, mean @ slope + arrivals]), joint

    for season, step in enumerate(steps):
        mean, covariance = append(season, *step)
    for season, counts, recorded in visits:
        mean, covariance = append(season, recorded, 0 * recorded, 0 * counts)
    return mean, covariance


@pytest.mark.parametrize("case", [two_states, three_stages])
def test_the_gaussian_likelihood_equals_a_dense_normal(case):
    model, coef, rates, _ = case("gaussian")
    coef |= {"abundance": np.add(coef["abundance"], 4)}
    survey = gappy_survey(model, coef)
    design, got = model.design(survey), nm.log_likelihood(model, survey)(coef)
    latent, at = latent_at(model, design, coef)
    hidden = SEASONS * len(model.names)
    variance = 0
    for site in range(3):
        first, steps, visits = visits_of(model, survey, site, coef, rates)
        mean, covariance = dense_normal(first, steps, visits)
        counts, within = np.concatenate([counts for _, counts, _ in visits]), covariance[hidden:, hidden:]
        assert got[site] == pytest.approx(stats.multivariate_normal(mean[hidden:], within).logpdf(counts), abs=1e-9)
        gain = np.linalg.solve(within, covariance[hidden:, :hidden])
        want = mean[:hidden] + (counts - mean[hidden:]) @ gain
        np.testing.assert_allclose(latent.means(at)[site].ravel(), want, 1e-8)
        variance += np.diag(covariance[:hidden, :hidden] - covariance[:hidden, hidden:] @ gain)
    np.testing.assert_allclose(latent.total_variance(at).ravel(), variance, 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_simulated_counts_have_the_models_means_and_covariances(case):
    model, coef, rates, _ = case()
    sites, one = 4000, table(model.categories, 1)
    frame = pd.concat([one] * sites, ignore_index=True).assign(site=np.arange(sites).repeat(len(one)))
    design = model.design(nm.Survey.from_long(frame.assign(count=0, x=np.sin(frame.site) * 1e-3)))
    counts = model.sample(design, values_of(design, coef), np.random.default_rng(5))
    survey = design.with_counts(counts).survey
    hidden, order = SEASONS * len(model.names), [list(survey.categories).index(c) for c in model.categories]
    mean, covariance = dense_normal(*visits_of(model, survey, 0, coef, rates))
    centred = counts.reshape(sites, -1, len(order))[..., order].reshape(sites, -1) - mean[hidden:]
    products = (centred[:, :, None] * centred[:, None] - covariance[hidden:, hidden:]).reshape(sites, -1)
    errors = np.hstack([centred, products])
    assert np.abs(errors.mean(0) / errors.std(0)).max() * np.sqrt(sites) < 4.5


def test_one_state_is_the_open_model_near_the_counts_and_far_from_them():
    formulas = {"abundance": "~ x", "survival": "~ z", "detection": "~ w"}
    coef = {"abundance": [1.5, 0.3], "survival": [0.5, 1.0], "recruitment": [0.2], "detection": [0.0, 0.4]}
    survey = nm.simulate(nm.Open(**formulas), table(["all"]).drop(columns="category"), coef, seed=1)
    ours = nm.log_likelihood(Multistate(states=["all"], **formulas), survey)
    problem = Problem.of(nm.Open(**formulas), nm.Open(**formulas).design(survey))
    for changes in (
        {},
        {"abundance": [4.0, 0.3], "detection": [-3.0, 0.4]},
        {"abundance": [5.3, 0], "detection": [-4, 0]},
    ):
        theta = problem.coordinates.position(
            np.concatenate([(coef | changes)[name] for name in problem.model.formulas])
        )
        surface = Surface(problem, theta)
        np.testing.assert_allclose(ours(coef | changes), surface.by_site(theta), atol=1e-7, rtol=0)
    with pytest.raises(nm.InputError, match=r"cannot sum over N at these coefficients.*gaussian"):
        ours(coef | {"abundance": [12.0, 0.0], "detection": [-11.0, 0.0]})


def test_a_grid_that_proves_too_small_is_widened():
    model, coef, *_ = three_stages()
    design = model.design(nm.Survey.from_long(table(model.categories).assign(count=0)))
    latent, _ = latent_at(model, design, coef)
    assert latent.blocks[0].likelihood.sizes[0] < 20
    # When no animal is ever found, the first N keeps its Poisson prior.
    far = draw_of(design, coef | {"abundance": [1.5, -1, -1], "detection": [-30, -30]})
    latent.cover(far)
    np.testing.assert_allclose(latent.means(far)[:, 0, 0], np.exp(1.5), 1e-7)


def test_a_fit_recovers_the_coefficients_in_the_declared_order():
    model = StageStructured(stages=["young", "grown"])
    coef = {"abundance": [0.3, 1.0], "survival": [-0.4, 0.9], "recruitment": [-0.5], "detection": [0.0, 1.0]}
    fit = nm.fit(model, nm.simulate(model, table(model.categories, 60, 3), coef, seed=2))
    assert fit.status == "converged"
    assert list(fit.coef["detection"].index) == ["categoryyoung", "categorygrown"]
    assert (np.abs(fit.coef - np.concatenate(list(coef.values()))) < 3 * fit.se).all()
    assert fit.latent().index.names == ["site", "season", "stage"]


def test_a_grid_too_large_for_memory_is_refused_before_any_compilation(compilations):
    model = Multistate(states=list("abc"))
    design = model.design(nm.Survey.from_long(table("abc").assign(count=400)))
    values = {name: np.zeros(len(predictor.offset)) for name, predictor in design.predictors.items()}
    for plan in (Plan(), Plan(values), Plan(values, tight=True)):
        with pytest.raises(TooWideError, match="likelihood='gaussian'"):
            model.blocks(design, plan)
    assert not compilations


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Multistate(), "states must be given"),
        (lambda: Multistate(states="well"), "states must be given"),
        (lambda: Multistate(states=["a", "a"]), "each given once"),
        (lambda: Multistate(states=STATES, likelihood="normal"), "likelihood"),
        (lambda: Multistate(states=STATES, destination="~ 1"), "destination"),
        (lambda: Multistate(states=["a"], misclassification="~ 1"), "two states"),
        (lambda: StageStructured(stages=["adult"]), "autoreg"),
        (lambda: StageStructured(stages=STAGES, transition="~ 1"), "transition"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(nm.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.replace("ill", "il"), "category 'il'. Did you mean 'ill'"),
        (lambda frame: frame.query("category == 'ill'").drop(columns="category"), "category column"),
        (lambda frame: frame.query("season == 0"), "two seasons"),
        (lambda frame: frame.drop(index=5), "site 0 in season 1 has only some"),
    ],
)
def test_bad_surveys_are_named(change, message):
    with pytest.raises(nm.InputError, match=message):
        two_states()[0].design(nm.Survey.from_long(change(table(STATES).assign(count=1))))


@pytest.mark.parametrize("case", CASES)
def test_options_rebuild_the_model(case):
    model = case()[0]
    assert type(model)(**model.formulas, **json.loads(json.dumps(model.options()))) == model
    assert model.replace(likelihood="gaussian") == case("gaussian")[0]
