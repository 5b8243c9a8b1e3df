"""The work spent on a survey with stray counts is bounded, and that on any other survey is not."""

import numpy as np
import pytest

import nmix_jax as nm
from nmix_jax.inference.objective import allowance
from nmix_jax.inference.objective.allowance import Allowance, stray_rows
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.search import minimise

pytestmark = pytest.mark.filterwarnings("ignore::nmix_jax.errors.FitWarning")

COUNTS = np.random.default_rng(1).poisson(3, (8, 3, 2)).astype(float)


def changed(cells, count):
    counts = COUNTS.copy()
    counts[cells] = count
    return counts


def problem_of(model, counts):
    return Problem.of(model, model.design(nm.Survey.from_arrays(counts)))


@pytest.mark.parametrize(
    ("counts", "strays"),
    [
        (changed(np.s_[1, 0, 1], 99), 1),
        (changed(np.s_[:4, 2], 999), 8),
        (changed(np.s_[1], 999), 0),
        (changed(np.s_[1, 0, 1], 30), 0),
        (COUNTS * 200, 0),
    ],
    ids=["one code", "missed seasons", "a colony", "a flock", "large counts"],
)
def test_only_stray_counts_bring_an_allowance(counts, strays):
    problem = problem_of(nm.Open(), counts)
    assert stray_rows(problem.design).sum() == strays
    assert (Allowance.of(problem) is not None) == bool(strays)
    assert Allowance.of(problem_of(nm.Open(max_abundance=5000), counts)) is None
    assert Allowance.of(problem_of(nm.TemporaryEmigration(), counts)) is None


@pytest.mark.parametrize("costly", [False, True])
def test_a_search_stops_when_its_allowance_is_spent(costly):
    calls = []

    def endless_slope(theta, curvature=True):
        calls.append(theta)
        return Point(
            theta, -theta.sum(), -np.ones(1), np.zeros((1, 1)) if curvature else None, (np.zeros(1),), effort=0.125
        )

    endless_slope.widen = None
    outcome = minimise(endless_slope, np.zeros(1), costly=costly)
    assert (outcome.cramped, outcome.converged, len(calls)) == (True, False, 9)


@pytest.mark.parametrize("call", [nm.fit, nm.sample])
@pytest.mark.parametrize(
    "model",
    [
        nm.Open(dynamics="autoreg"),
        nm.Multistate(states=["all"]),
        nm.TemporaryEmigration(observation="betabinomial"),
        nm.Metapopulation(neighbours=np.eye(8, k=1) + np.eye(8, k=-1)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_hopeless_count_is_refused_by_name(call, model):
    with pytest.raises(nm.InputError, match="count 9999 at site 2, season 2"):
        call(model, nm.Survey.from_arrays(changed(np.s_[1, 1, 0], 9999)))


def test_an_affordable_one_reaches_the_same_maximum(monkeypatch):
    model, survey = nm.Open(dynamics="trend"), nm.Survey.from_arrays(changed(np.s_[1, 2], 50))
    fixed = {"detection": 0.8}
    limited = nm.fit(model, survey, fixed=fixed)
    assert Allowance.of(problem_of(model, changed(np.s_[1, 2], 50)))
    monkeypatch.setattr(allowance, "_LEAST_STRAY", np.inf)
    assert limited.status == "converged"
    assert limited.loglik == pytest.approx(nm.fit(model, survey, fixed=fixed).loglik, abs=1e-7)
