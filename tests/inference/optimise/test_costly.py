"""The searches that spare a costly likelihood or a large survey, against Newton's method on exact Hessians."""

import numpy as np
import pytest

import nmix_jax as nm
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.optimise import pilot
from nmix_jax.models import blocks
from tests import direct

CASES = {
    "converged": (nm.Closed("~ forest + habitat", "~ wind"), nm.example_survey()),
    "boundary": (nm.Closed(), nm.Survey.from_arrays(np.repeat(np.arange(12)[:, None] % 4, 3, 1))),
    "unbounded": (nm.Closed(), nm.Survey.from_arrays(np.tile([[0, 3], [3, 0], [1, 2], [2, 0]], (5, 1)))),
    "negbin": (nm.Closed(mixture="negbin"), nm.Survey.from_arrays(direct.poisson_counts(1, sites=25))),
}


@pytest.mark.filterwarnings("ignore::nmix_jax.errors.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_it_reaches_the_same_fit_and_verdict_with_few_hessians(case, monkeypatch):
    want, call, hessians = nm.fit(*CASES[case]), Surface.__call__, []

    def counting(surface, theta, curvature=True):
        hessians.append(curvature and surface.costly)
        return call(surface, theta, curvature)

    monkeypatch.setattr(blocks, "COSTLY", -1)
    monkeypatch.setattr(Surface, "__call__", counting)
    got = nm.fit(*CASES[case])
    assert got.status == want.status
    assert case in (got.status, "negbin")
    assert got.loglik == pytest.approx(want.loglik, abs=1e-6)
    if case == "converged":
        assert sum(hessians) == 1
        np.testing.assert_allclose(got.coef, want.coef, atol=1e-4)
    np.testing.assert_allclose(got.se, want.se, rtol=1e-4)


def test_a_large_survey_is_searched_on_some_sites_first(monkeypatch):
    model, survey = CASES["converged"]
    want, call, sizes = nm.fit(model, survey), Surface.__call__, []

    def counting(surface, theta, curvature=True):
        sizes.append(len(surface.problem.design.surveyed))
        return call(surface, theta, curvature)

    for name, value in {"_LEAST_COUNTS": 1, "_LEAST_SITES": 1, "_ONE_IN": 2}.items():
        monkeypatch.setattr(pilot, name, value)
    monkeypatch.setattr(Surface, "__call__", counting)
    got = nm.fit(model, survey)
    assert (sizes[0], sizes[-1]) == (want.n_sites // 2, want.n_sites)
    np.testing.assert_allclose(got.summary()[["estimate", "se"]], want.summary()[["estimate", "se"]], atol=1e-4)
