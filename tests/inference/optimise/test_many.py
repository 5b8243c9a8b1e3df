import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.inference.optimise import batch
from nmix_jax.inference.optimise.many import fit_many, refit_replicates
from tests.by_hand import counts, fitted

pytestmark = pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")


def assert_same_fit(one, other):
    assert (one.status, one.warnings) == (other.status, other.warnings)
    assert one.loglik == pytest.approx(other.loglik, abs=1e-7)
    known = np.isfinite(other.se)
    np.testing.assert_allclose(one.se, other.se, rtol=1e-3)
    assert (abs(one.coef - other.coef)[known] <= 1e-3 * other.se[known]).all()


@pytest.mark.parametrize(
    ("mixture", "statuses"),
    [("poisson", {"converged", "unbounded"}), ("negbin", {"converged", "unbounded", "boundary"})],
)
def test_a_batch_finds_what_single_fits_do(mixture, statuses, monkeypatch):
    model = nm.Closed(mixture=mixture)
    surveys = [nm.Survey.from_arrays(counts(seed, detection=0.12, visits=2)) for seed in range(30)]
    singles = [nm.fit(model, survey) for survey in surveys]
    monkeypatch.setattr(batch, "maximise", None)  # So that none falls back on a single search.
    for together, alone in zip(fit_many(model, surveys), singles, strict=True):
        assert_same_fit(together, alone)
    assert {fit.status for fit in singles} == statuses


def test_replicates_of_a_ragged_survey_refit_as_new_surveys_do_without_compiling(example_fit, compilations):
    frame = example_fit.survey.to_frame().drop(index=[5, 6, 40])
    frame.loc[(frame["site"] == "S003") | (frame.index == 77), "count"] = np.nan
    fit = nm.fit(example_fit.model, nm.Survey.from_long(frame))
    compilations.clear()
    refits = refit_replicates(fit, 60, np.random.default_rng(1), lambda refit: refit)
    assert not compilations
    assert len({refit.loglik for refit in refits}) == 60
    for refit in refits[::12]:
        np.testing.assert_array_equal(np.isnan(refit.survey.counts), np.isnan(fit.survey.counts))
        assert_same_fit(refit, nm.fit(fit.model, refit.survey))


def test_removal_counts_batch_too():
    design = pd.DataFrame([(site, visit) for site in range(40) for visit in (1, 2, 3)], columns=["site", "visit"])
    model = nm.Closed(observation="removal")
    surveys = [nm.simulate(model, design, {"abundance": 2, "detection": 0}, seed=seed) for seed in range(8)]
    for survey, fit in zip(surveys, fit_many(model, surveys), strict=True):
        assert_same_fit(fit, nm.fit(model, survey))


def test_a_member_too_large_for_the_batch_is_fitted_alone():
    tables = [counts(seed, abundance=80 if seed == 3 else 5) for seed in range(8)]
    fits = fit_many(nm.Closed(), map(nm.Survey.from_arrays, tables))
    for i in (3, 4):
        assert_same_fit(fits[i], fitted(tables[i]))


def test_surveys_keep_their_own_covariates():
    rng, model = np.random.default_rng(2), nm.Closed("~ x")
    surveys = [nm.Survey.from_arrays(counts(1), site_covariates={"x": rng.normal(size=40)}) for _ in range(9)]
    assert_same_fit(fit_many(model, surveys)[-1], nm.fit(model, surveys[-1]))


def test_a_failure_is_reported_and_spoils_nothing():
    good, empty = nm.Survey.from_arrays(counts(1)), nm.Survey.from_arrays(counts(1)).with_counts(np.full(120, np.nan))
    with pytest.warns(nm.FitWarning, match="2 of 4 fits .*2 failed. 'wren' failed: There is nothing to fit"):
        fits = fit_many(nm.Closed(), {"tit": good, "wren": empty, "jay": "jay.csv", "owl": good})
    assert {name: fit.status for name, fit in fits.items()} == {
        "tit": "converged",
        "wren": "failed",
        "jay": "failed",
        "owl": "converged",
    }
    assert list(fits) == ["tit", "wren", "jay", "owl"]
    assert "Expected a Survey" in fits["jay"].warnings[0]


def test_held_parameters_stay_held():
    tables = [counts(seed) for seed in range(8)]
    fits = fit_many(nm.Closed(), map(nm.Survey.from_arrays, tables), fixed={"detection": 0.5})
    assert_same_fit(fits[2], fitted(tables[2], fixed={"detection": 0.5}))
    assert refit_replicates(fits[0], 3, np.random.default_rng(0), lambda fit: fit.coef.iloc[1]) == [0, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "closed"}, "Expected a model"),
        ({"surveys": "a.csv"}, "list or a mapping"),
        ({"fixed": {"p": 1}}, "'p'"),
    ],
)
def test_mistakes_common_to_every_survey_are_errors(arguments, message):
    with pytest.raises(nm.InputError, match=message):
        fit_many(**{"model": nm.Closed(), "surveys": [], **arguments})
