"""Only fits that converged are ranked, and only quantities that mean the same are averaged."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.analysis.compare import select, select_family
from nmix_jax.analysis.compare.criteria import ranking
from nmix_jax.inference.optimise.maximum_likelihood import maximise
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.meaning import meaning
from tests import direct_open

BREAKS = [0, 10, 20]
PATCHES = {"coordinates": ("x", "y")}


def distance(*arguments, **options):
    return nm.Closed(observation=nm.Distance(BREAKS, *arguments, **options))


def altered(fit, **attributes):
    other = copy.copy(fit)
    vars(other).update(attributes)
    return other


def alike(quantity, *models):
    survey = nm.Survey.from_design(direct_open.design(2, 2, 1))
    one, other = (meaning(model, survey, quantity) for model in models)
    return one == other


@pytest.mark.parametrize(
    ("quantity", "one", "other"),
    [
        ("recruitment", nm.Open(), nm.Open(dynamics="autoreg")),
        ("recruitment", nm.Multistate(states=["a", "b"]), nm.StageStructured(stages=["a", "b"])),
        ("growth", nm.Open(dynamics="trend"), nm.Open(dynamics="ricker")),
        ("growth", nm.Metapopulation(dynamics="trend", **PATCHES), nm.Open(dynamics="gompertz")),
        ("emigration", nm.Metapopulation(**PATCHES), nm.Metapopulation(dynamics="trend", **PATCHES)),
        ("dispersal", nm.Metapopulation(**PATCHES), nm.Metapopulation(coordinates=("x_km", "y_km"))),
        ("abundance", nm.Closed(), nm.TemporaryEmigration()),
        ("abundance", nm.StageStructured(stages=["a", "b"]), nm.StageStructured(stages={"a": "a", "c": "a", "b": "b"})),
        ("dispersion", nm.Closed(mixture="negbin"), nm.GLMM(family="negbin")),
        ("detection", nm.Closed(), nm.Closed(observation="poisson")),
        ("detection", distance(), distance(key="hazard")),
        ("detection", distance(), distance(units="km")),
        ("detection", nm.Closed(observation="removal"), nm.Closed(observation=nm.Removal([2, 3, 5]))),
        ("density", distance(), distance(density_per="km2")),
    ],
)
def test_one_name_for_two_things(quantity, one, other):
    assert not alike(quantity, one, other)


@pytest.mark.parametrize(
    ("quantity", "one", "other"),
    [
        ("abundance", nm.Closed(mixture="zip"), nm.Open(dynamics="ricker")),
        ("abundance", distance(), distance(key="hazard")),
        ("density", distance(), distance(key="exponential")),
        ("detection", distance(), distance(density_per="km2")),
        ("detection", nm.Open(), nm.Closed(observation="betabinomial")),
        ("survival", nm.Open(), nm.Open(dynamics="autoreg")),
        ("recruitment", nm.Open(dynamics="autoreg"), nm.Metapopulation(**PATCHES)),
        ("capacity", nm.Open(dynamics="ricker"), nm.Open(dynamics="gompertz")),
    ],
)
def test_one_thing_in_two_models(quantity, one, other):
    assert alike(quantity, one, other)


def test_an_average_of_unlike_things_is_refused(example_fit):
    fits = {"closed": example_fit, "away": altered(example_fit, model=nm.TemporaryEmigration())}
    with pytest.raises(nm.InputError, match=r"abundance means different things.*'the superpopulation' in 'away'"):
        nm.model_average(fits, "abundance")


@pytest.fixture(scope="module")
def plain():
    return nm.fit(nm.Closed("~ forest", "~ wind"), nm.example_survey())


@pytest.fixture(scope="module")
def runaway(example_fit):
    """A search that broke down at a likelihood far above any true one."""
    return altered(example_fit, status="not_converged", loglik=350.0)


def test_a_fit_that_did_not_converge_has_no_rank_or_weight(plain, example_fit, runaway):
    with pytest.warns(nm.FitWarning, match="'c' did not converge"):
        table = nm.compare({"c": runaway, "a": plain, "b": example_fit})
    pd.testing.assert_frame_equal(table.iloc[:2], nm.compare({"a": plain, "b": example_fit}))
    assert_allclose(table.loc["c", ["delta", "weight"]].astype(float), [np.nan, 0])
    with pytest.warns(nm.FitWarning, match="did not converge"):
        assert_allclose(nm.model_average([runaway, plain], "abundance"), plain.predict("abundance"))
    with pytest.warns(nm.FitWarning, match="'c' did not converge"):
        table = nm.cross_validate({"c": runaway, "a": plain}, folds=2, seed=1)
    assert table.index.tolist() == ["a", "c"]
    assert_allclose(table[["delta", "delta_se"]], [[0, 0], [np.nan, np.nan]])


def test_no_fit_converged(runaway):
    with pytest.warns(nm.FitWarning, match="no ranking"):
        assert nm.compare([runaway])["weight"].tolist() == [0]
    with pytest.warns(nm.FitWarning, match="no ranking"), pytest.raises(nm.InputError, match="nothing to average"):
        nm.model_average([runaway], "abundance")


def test_chains_that_disagree_have_no_weight(plain, example_fit):
    def posterior(fit, r_hat):
        mixing = np.full(len(fit.coef), r_hat)
        chains = Chains(state_of(fit).draws(400, np.random.default_rng(0)), (2, 200), {}, mixing, mixing, {}, ())
        return Posterior(state_of(fit).problem, chains)

    with pytest.warns(nm.FitWarning, match="'better' did not converge"):
        table = nm.compare({"better": posterior(example_fit, 1.5), "mixed": posterior(plain, 1.0)})
    assert table["weight"].to_dict() == {"mixed": 1, "better": 0}


def test_a_start_that_did_not_converge_cannot_win_a_selection(plain, example_fit, monkeypatch):
    def maximise_or_break_down(problem, **options):
        estimate = maximise(problem, **options)
        return replace(estimate, status="not_converged", loglik=350.0) if problem.model == plain.model else estimate

    monkeypatch.setattr(select, "maximise", maximise_or_break_down)
    with pytest.warns(nm.FitWarning, match="starting model did not converge"):
        chosen = nm.forward_selection(plain.model, plain.survey, {"abundance": "~ habitat + elev"}).fit
    assert chosen.loglik == pytest.approx(example_fit.loglik)


def test_a_family_that_did_not_converge_neither_wins_nor_loses(plain, runaway):
    with pytest.warns(nm.FitWarning, match="did not converge"):
        table = ranking({"GLMM-P": runaway, "B-P": plain}, "aic", None)
    assert select_family._verdict(table, ["B-P", "GLMM-P"], {}).startswith("No GLMM converged")
