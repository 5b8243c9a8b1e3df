"""`optimizer=`, against the default search."""

import jax
import numpy as np
import optax
import pytest

import nmix_jax as nm
from nmix_jax.inference.results.result import state_of
from tests import direct, direct_open
from tests.inference.optimise.test_costly import CASES

pytestmark = pytest.mark.filterwarnings("ignore::nmix_jax.errors.FitWarning")

GOOD = {
    "adam": optax.adam(0.05),
    "schedule": optax.sgd(optax.warmup_cosine_decay_schedule(0, 0.5, 5, 500), momentum=0.8),
    "lbfgs": optax.lbfgs(),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15, store_grad=True)),
}
POOR = {
    "large": optax.adam(5.0),
    "huge": optax.sgd(1e9),
    "tiny": optax.sgd(1e-12),
    "uphill": optax.scale(0.1),
    "nan": optax.scale(np.nan),
}


def watched(optimiser):
    """The same optimiser, and a list of the values that it is shown."""
    values = []

    def update(gradient, state, params, **extra):
        jax.debug.callback(values.append, extra["value"])
        return optimiser.update(gradient, state, params, **extra)

    return optax.GradientTransformationExtraArgs(optimiser.init, update), values


def assert_same(got, wanted):
    assert (got.status, got.warnings) == (wanted.status, wanted.warnings)
    assert got.loglik == pytest.approx(wanted.loglik, abs=1e-6)
    known = np.isfinite(wanted.se)
    np.testing.assert_allclose(got.coef[known], wanted.coef[known], atol=1e-4)
    np.testing.assert_allclose(got.se, wanted.se, rtol=1e-3)


def assert_it_searches(optimiser, wanted, **options):
    optimiser, values = watched(optimiser)
    got = nm.fit(wanted.model, wanted.survey, optimizer=optimiser, **options)
    assert_same(got, wanted)
    shortfalls = np.array(values) * len(wanted.survey.counts) + wanted.loglik
    assert abs(shortfalls[-1]) < 0.01 < shortfalls[0]
    return got


@pytest.mark.parametrize("name", GOOD)
def test_the_optimiser_itself_reaches_the_maximum(name, example_fit):
    got = assert_it_searches(GOOD[name], example_fit)
    assert state_of(got).estimate.steps <= 2 < state_of(example_fit).estimate.steps  # Newton's steps.


def test_in_single_precision(example_fit):
    assert_it_searches(GOOD["lbfgs"], example_fit, search="float32")


@pytest.mark.parametrize("fixed", [{"detection": 0.5}, {"abundance": 4, "detection": 0.5}])
def test_with_parameters_held(fixed):
    arguments = nm.Closed(), nm.Survey.from_arrays(direct.poisson_counts(2))
    assert_same(nm.fit(*arguments, fixed=fixed, optimizer=GOOD["lbfgs"]), nm.fit(*arguments, fixed=fixed))


def test_with_a_range_of_n():
    survey = nm.simulate(nm.Open(), direct_open.design(60, 5, 2), dict.fromkeys(nm.Open().formulas, 0.8), seed=4)
    assert_it_searches(GOOD["lbfgs"], nm.fit(nm.Open(), survey))


@pytest.mark.parametrize("quadrature", [None, 1])
def test_with_random_effects(quadrature):
    counts = np.array([[0, 1, 0], [4, 6, 3], [2, 2, 1], [9, 7, 12], [1, 0, 3], [5, 3, 3]])
    wanted = nm.fit(nm.GLMM("~ (1|site)"), nm.Survey.from_arrays(counts), quadrature=quadrature)
    got = assert_it_searches(GOOD["lbfgs"], wanted, quadrature=quadrature)
    np.testing.assert_allclose(got.variance_components()["estimate"], wanted.variance_components()["estimate"], 1e-4)
    assert_same(nm.fit(wanted.model, wanted.survey, quadrature=quadrature, optimizer=POOR["large"]), wanted)


@pytest.mark.parametrize(
    ("case", "name"),
    [
        *(("converged", name) for name in POOR),
        ("boundary", "large"),
        ("boundary", "lbfgs"),
        ("unbounded", "nan"),
        ("unbounded", "lbfgs"),
    ],
)
def test_no_optimiser_changes_the_verdict(case, name):
    assert_same(nm.fit(*CASES[case], optimizer=(GOOD | POOR)[name]), nm.fit(*CASES[case]))


@pytest.mark.parametrize(
    ("optimiser", "message"),
    [
        ("adam", "must be an optax optimiser"),
        (optax.adam, "Call it"),
        (optax.GradientTransformation, "must be an optax optimiser"),
        (optax.adam("fast"), "could not take a step"),
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "could not take a step"),
        (optax.stateless(lambda gradient, params: gradient[:1]), "could not take a step"),
    ],
)
def test_mistakes_are_named(optimiser, message, example_fit):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(example_fit.model, example_fit.survey, optimizer=optimiser)
