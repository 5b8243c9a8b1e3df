"""The search, on surfaces written out by hand."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from nmix_jax.inference.objective.surface import Point
from nmix_jax.inference.optimise.paths import Paths, RejoinedError
from nmix_jax.inference.optimise.search import minimise


def test_a_value_slightly_at_odds_with_its_gradient_does_not_stall_the_search():
    def surface(theta, curvature=True):
        value = np.cosh(theta).sum() - 1e-2 * theta.sum()
        return Point(theta, value, np.sinh(theta), np.diag(np.cosh(theta)), (np.zeros(1),), roughness=1e-2)

    outcome = minimise(surface, np.array([1.0, 2.0]))
    assert outcome.converged
    assert outcome.steps < 10
    np.testing.assert_allclose(outcome.point.theta, 0, atol=1e-4)


def valley(bottom):
    """A narrow floor, x = −e^y, that levels off as y falls, or that is lowest at y = `bottom`. Counts its Hessians."""
    hessians = []

    def surface(theta, curvature=True):
        x, y = theta
        side, fall, lean = x + np.exp(y), np.exp(y) - np.exp(bottom), np.array([1, np.exp(y)])
        gradient = 2e4 * side * lean + [0, 100 * fall * np.exp(y)]
        bend = (2e4 * side + 100 * (fall + np.exp(y))) * np.exp(y)
        hessians.extend([theta] * curvature)
        hessian = 2e4 * np.outer(lean, lean) + np.diag([0, bend]) if curvature else None
        return Point(theta, 1e4 * side**2 + 50 * fall**2, gradient, hessian, (np.zeros(1),), heavy=True)

    return surface, hessians


def test_a_curved_valley_is_followed_to_its_limit_on_few_hessians():
    surface, hessians = valley(-np.inf)
    outcome = minimise(surface, np.array([-1.0, 0.0]))
    assert outcome.converged
    assert outcome.point.value < 1e-9
    assert len(hessians) <= 12  # Newton's steps of ½ would need 25 to get there along a straight floor.


@pytest.mark.parametrize("bottom", [-1.5, -3, -4.5, -6])
def test_long_strides_do_not_lose_a_minimum_short_of_the_limit(bottom):
    outcome = minimise(valley(bottom)[0], np.array([-1.0, 0.0]))
    assert outcome.converged
    np.testing.assert_allclose(outcome.point.theta, [-np.exp(bottom), bottom], atol=1e-2)


@pytest.mark.parametrize(
    ("theta", "loglik", "status", "dropped"),
    [
        ([2.0, 0.1], -20, "boundary", True),
        ([2.0, 0.5], -20, "boundary", False),
        ([5.0, 0.0], -20, "boundary", False),
        ([2.0, 0.1], -11, "boundary", False),
        ([2.0, 0.1], -20, "not_converged", False),
    ],
)
def test_a_search_is_dropped_only_on_the_path_of_one_that_went_well_beyond(theta, loglik, status, dropped):
    def at(theta, loglik):
        return Point(np.array(theta), -loglik, np.zeros(2), None, ())

    reported = []
    paths = Paths(reported.append)
    paths.next(np.zeros(2), None)(at([4.0, 0.0], -10))
    report = paths.next(np.full(2, 9.0), SimpleNamespace(loglik=-10, status=status))
    with pytest.raises(RejoinedError) if dropped else nullcontext():
        report(at(theta, loglik))
    assert len(reported) == 2


def test_a_failed_step_with_one_coordinate():
    def surface(theta, curvature=True):
        length = np.hypot(theta, 0.01)
        hessian = np.diag(1e-4 / length**3) if curvature else None
        return Point(theta, length[0], theta / length, hessian, (np.zeros(1),), heavy=True)

    outcome = minimise(surface, np.array([0.3]))
    assert outcome.converged
    np.testing.assert_allclose(outcome.point.theta, 0, atol=1e-6)
