"""Checks and forecasts where a count is not a sample of one N: states, stages and temporary emigration."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.estimate import EffectEstimates, Estimate
from nmix_jax.models.emigration.available import draw_available
from nmix_jax.models.observations.base import Records
from nmix_jax.models.observations.binomial import Binomial

STEPS = {"survival": [0.5, 0.0], "recruitment": [-0.5], "detection": [1.0, -0.3]}
AWAY = {"abundance": [3.0], "availability": [0.0], "detection": [0.5]}
CASES = {
    "pooled stages": (
        nm.StageStructured(stages={"egg": "young", "larva": "young", "adult": "grown"}, likelihood="gaussian"),
        ["young", "grown"],
        STEPS | {"abundance": [4.0, 4.5, 5.0]},
    ),
    "misclassified states": (
        nm.Multistate(states=["well", "ill"], recruitment="~ 1", misclassification="~ 1", likelihood="gaussian"),
        ["well", "ill"],
        STEPS | {"abundance": [5.0, 4.0], "transition": [-1.0, 0.0], "misclassification": [-1.5]},
    ),
    "exact stages": (
        nm.StageStructured(stages=["young", "grown"]),
        ["young", "grown"],
        STEPS | {"abundance": [0.5, 0.7]},
    ),
    "emigration": (nm.TemporaryEmigration(), [], AWAY),
    "emigration and removal": (nm.TemporaryEmigration(observation="removal"), [], AWAY),
}


def at_the_truth(model, categories, coef):
    """A fit to a simulated survey with gaps, held at the true coefficients, so that no search is compiled."""
    keys = {"site": range(64), "season": range(2), "visit": range(3)} | ({"category": categories} if categories else {})
    plan = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    survey = nm.simulate(model, plan[(plan.site % 7 > 0) | (plan.season + plan.visit < 2)], coef, seed=1)
    values, nothing = np.concatenate([coef[name] for name in model.formulas]), np.empty((0, 0))
    mixed, root = (
        EffectEstimates(np.empty(0), nothing, np.empty(0, bool), np.empty(0), nothing, nothing),
        np.empty((len(values), 0)),
    )
    return nm.Fit(Problem.of(model, model.design(survey)), Estimate(values, root, root, mixed, 0.0, 0, "converged"))


@pytest.mark.parametrize("name", CASES)
def test_observation_residuals_are_standard_normal_and_free_of_what_visits_share(name):
    fit = at_the_truth(*CASES[name])
    observation, marginal = (nm.quantile_residuals(fit, kind, 1) for kind in ("observation", "marginal"))
    assert observation.index.equals(marginal.index)
    assert stats.kstest(observation, "norm").pvalue > 0.01
    assert observation.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(observation)))
    if "removal" not in name:  # The passes of a removal compete for the same animals.
        own, shared = (
            x.unstack("visit").corr().to_numpy()[np.triu_indices(3, 1)].mean() for x in (observation, marginal)
        )
        assert abs(own) < 0.15
        assert shared > 0.3


def test_the_within_site_test_compares_counts_of_one_category():
    fit = at_the_truth(*CASES["pooled stages"])
    counts = (
        fit.survey.to_frame().dropna(subset="count").groupby(["site", "season", "category"], observed=True)["count"]
    )
    by_hand = (counts.var(ddof=0) * counts.size() / counts.mean()).sum()
    found = nm.goodness_of_fit(fit, replicates=0, seed=1).tests.loc["within-site chi-square", "statistic"]
    assert found == pytest.approx(by_hand, rel=0.05)  # The expected counts are simulated.


def test_the_number_available_has_its_distribution_given_the_counts():
    units, members, n = 4000, 150, np.arange(151)
    counts = np.tile([20.0, 31.0], units)
    records, eta = Records(counts, counts, np.arange(units).repeat(2), {}, units), {"detection": np.zeros(2 * units)}
    drawn = draw_available(
        Binomial(), eta, records, np.full(units, members), np.full(units, 0.4), np.random.default_rng(0)
    )
    exact = stats.binom.pmf(n, members, 0.4) * stats.binom.pmf(20, n, 0.5) * stats.binom.pmf(31, n, 0.5)
    distance = np.cumsum(np.bincount(drawn, minlength=len(n)) / units - exact / exact.sum())
    assert np.abs(distance).max() < 1.63 / np.sqrt(units)


def test_a_forecast_cannot_be_told_which_stage_to_use():
    with pytest.raises(nm.InputError, match="covers every stage"):
        nm.forecast(at_the_truth(*CASES["pooled stages"]), newdata={"stage": ["adult"]})
