"""Coefficients keep their meaning on a new design: their names, their factors' levels and their transforms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nmix_jax as nm
from nmix_jax.inference.objective.coefficients import with_encodings
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.inference.truth import Truth

SITES = 20_000
LISTS = {"abundance": [0.5, 1.0, -0.7], "detection": [0.8, -0.3]}
NAMED = {
    "detection": {"wind": -0.3, "(Intercept)": 0.8},
    "abundance": {"habitatwet": -0.7, "(Intercept)": 0.5, "forest": 1.0},
}
SERIES = pd.Series({(name, term): value for name, own in NAMED.items() for term, value in own.items()})


@pytest.fixture(scope="module")
def curved():
    return nm.fit(nm.Closed("~ ns(forest, 2) + poly(elev, 2) + habitat", "~ scale(wind)"), nm.example_survey())


@pytest.fixture(scope="module")
def plan():
    """Unlike the pilot: high, wooded and calm, and with its levels the other way round."""
    rng = np.random.default_rng(0)
    habitat = pd.Categorical(rng.choice(["wet", "dry"], SITES), ["wet", "dry"])
    covariates = {"forest": rng.uniform(0.8, 1, SITES), "elev": rng.uniform(1500, 1800, SITES), "habitat": habitat}
    return pd.DataFrame({"site": range(SITES), "visit": 1, "wind": rng.integers(0, 2, SITES), **covariates})


def assert_follows(fit, survey):
    """One visit's counts are Poisson, about the product of the fit's predictions."""
    frame = survey.to_frame()
    frame["expected"] = fit.predict("abundance", frame)["estimate"] * fit.predict("detection", frame)["estimate"]
    totals = frame.groupby(["habitat", "wind"], observed=True)[["count", "expected"]].sum()
    assert (abs(totals["count"] - totals["expected"]) < 4 * totals["expected"] ** 0.5).all()


@pytest.mark.parametrize(
    "coef",
    [NAMED, SERIES, SERIES.to_dict(), SERIES.sort_index(level=1), {name: pd.Series(x) for name, x in NAMED.items()}],
)
def test_names_decide_and_not_order(example_fit, coef):
    found, wanted = (nm.simulate(example_fit.model, example_fit.survey, x, seed=1).counts for x in (coef, LISTS))
    assert_array_equal(found, wanted)


def test_a_series_without_terms_is_in_formula_order(example_fit):
    wanted = nm.simulate(example_fit.model, example_fit.survey, LISTS, seed=1).counts
    by_parameter = pd.Series([*LISTS["abundance"], *LISTS["detection"]], ["abundance"] * 3 + ["detection"] * 2)
    for coef in (by_parameter, {name: pd.Series(values) for name, values in LISTS.items()}):
        assert_array_equal(nm.simulate(example_fit.model, example_fit.survey, coef, seed=1).counts, wanted)


def test_a_fit_brings_its_levels_and_transforms(curved, plan):
    drawn, coef = nm.simulate(curved, plan, seed=1), curved.coef
    assert_follows(curved, drawn)
    assert type(drawn) is nm.Survey
    for given in (coef, coef[::-1] * 1.0, curved.summary()["estimate"], {name: coef[name] for name in LISTS}):
        assert_array_equal(nm.simulate(curved.model, plan, given, seed=1).counts, drawn.counts)
    assert json.loads(json.dumps(coef.attrs)) == coef.attrs  # As pandas needs, to write a table.


def test_a_plan_need_not_have_every_level_or_any_variation(curved, plan):
    assert_follows(curved, nm.simulate(curved, plan.assign(habitat="wet", elev=900, forest=0.1, wind=5), seed=1))
    with pytest.raises(nm.InputError, match="Unknown level 'burnt'"):
        nm.simulate(curved, plan.assign(habitat="burnt"))


def test_coefficients_that_have_lost_their_fit(curved, plan):
    with pytest.raises(nm.InputError, match="no term 'habitatwet'"):
        nm.simulate(curved.model, plan, curved.coef.to_dict())
    with pytest.warns(nm.FitWarning, match="is learnt afresh") as caught:
        nm.simulate(curved.model, plan.astype({"habitat": str}), curved.coef.to_dict())
    assert "scale(wind)" in str(caught[-1].message)


def test_names_that_match_no_term(example_fit):
    def drawn(detection):
        return nm.simulate(example_fit.model, example_fit.survey, LISTS | {"detection": detection}, seed=1).counts

    with pytest.warns(nm.FitWarning, match=r"'Intercept'.*to mean '\(Intercept\)'"):
        assert_array_equal(drawn({"wind": -0.3, "Intercept": 0.8}), drawn(LISTS["detection"]))
    with pytest.raises(nm.InputError, match="has none for 'wind'"):
        drawn({"(Intercept)": 0.8})
    with pytest.raises(nm.InputError, match="Unknown term of detection 'rain'"):
        drawn(NAMED["detection"] | {"rain": 1})


@pytest.mark.parametrize(
    "sd",
    [
        {"abundance|habitat": {"forest": 2.0, "(Intercept)": 0.5, "cor (Intercept), forest": 0.3}},
        {"abundance|habitat": pd.DataFrame([[4, 0.3], [0.3, 0.25]], *[["forest", "(Intercept)"]] * 2)},
        pd.Series(
            [0.3, 2.0, 0.5], [["abundance|habitat"] * 3, ["cor (Intercept), forest", "sd forest", "sd (Intercept)"]]
        ),
    ],
)
def test_sds_are_matched_by_name(sd):
    model = nm.Closed("~ (1 + forest | habitat)")
    truth = Truth.of_model(model, nm.example_survey(), {"abundance": 0, "detection": 0}, sd, None)
    factor = truth.sources["abundance|habitat"]
    assert_allclose(factor @ factor.T, [[0.25, 0.3], [0.3, 4]])


def test_a_random_slope_keeps_its_scale(plan):
    model, pilot = nm.Closed("~ (0 + scale(elev) | habitat)"), nm.example_survey()
    coef = pd.Series({("abundance", "(Intercept)"): 0.0, ("detection", "(Intercept)"): 0.0})
    truth = Truth.of_model(model, plan, with_encodings(coef, model.design(pilot)), {"abundance|habitat": 1}, None)
    elev = pilot.to_frame().groupby("site", observed=True)["elev"].first()
    assert_allclose(truth.design.effects["abundance|habitat"].matrix[:, 0], (plan["elev"] - elev.mean()) / elev.std())


def test_power_on_another_design_estimates_the_pilots_coefficients():
    pilot = nm.fit(nm.Closed("~ scale(forest) + habitat"), nm.example_survey(), fixed={"detection": 0.5})
    frame = pilot.survey.to_frame().query("visit == 1").drop(columns="count")
    frame = frame.assign(forest=frame["forest"] / 4, habitat=pd.Categorical(frame["habitat"], ["wet", "dry"]))
    forest = 4 * frame["forest"]
    matrix = np.column_stack([np.ones(150), (forest / 4 - forest.mean()) / forest.std(), frame["habitat"] == "wet"])
    mean = 0.5 * np.exp(matrix @ pilot.coef["abundance"].to_numpy())
    errors = np.sqrt(np.diag(np.linalg.inv(matrix.T @ (mean[:, None] * matrix))))
    options = {"design": frame, "replicates": 20, "seed": 1}
    table = nm.power(pilot, **options)
    assert table.index.get_level_values("term").tolist() == ["(Intercept)", "scale(forest)", "habitatwet"]
    assert_allclose(table["se"], errors, rtol=0.05)
    pd.testing.assert_frame_equal(nm.power(pilot.model, pilot.coef[::-1], fixed=pilot.fixed, **options), table)
    changed = nm.power(pilot, {"abundance": {"scale(forest)": 0.0}}, **options)
    assert_allclose(changed["truth"], table["truth"] * [1, 0, 1])
    with pytest.raises(nm.InputError, match="do not determine every term of abundance"):
        nm.power(pilot, design=frame.assign(habitat="wet"))


def test_a_posterior_and_its_draws_bring_them_too(curved, plan):
    mixing = np.ones(len(curved.coef))
    draws = state_of(curved).centre().take(np.zeros(2, int))
    posterior = Posterior(state_of(curved).problem, Chains(draws, (1, 2), {}, mixing, mixing, {}, ()))
    wanted = nm.simulate(curved, plan, seed=1).counts
    assert_array_equal(nm.simulate(posterior, plan, seed=1).counts, wanted)
    for coef in (posterior.coef, posterior.draws.iloc[1]):
        assert_array_equal(nm.simulate(curved.model, plan, coef, seed=1).counts, wanted)


def test_the_pure_likelihood_matches_by_name(curved, x64):
    loglik = nm.log_likelihood(curved.model, curved.survey)
    assert float(loglik(curved.coef[::-1]).sum()) == pytest.approx(curved.loglik)
    frame = curved.survey.to_frame()
    other = nm.log_likelihood(curved.model, nm.Survey.from_long(frame.assign(wind=frame["wind"] + 1)))
    with pytest.warns(nm.FitWarning, match=r"scale\(wind\)' is learnt afresh"):
        other(curved.coef)
