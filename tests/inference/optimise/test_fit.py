"""Estimates, standard errors and `fixed=`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nmix_jax as nm
from tests import direct


def test_the_estimate_is_the_direct_sums_maximum(example_fit):
    def loglik(b):
        return direct.loglik(*direct.example_eta(example_fit.survey, b), 50).sum()

    at = example_fit.coef.to_numpy()
    assert example_fit.status == "converged"
    assert example_fit.loglik == pytest.approx(loglik(at), abs=1e-8)
    assert_allclose(direct.gradient(loglik, at, 1e-3) * example_fit.se, 0, atol=1e-4)
    assert_allclose(example_fit.covariance, np.linalg.inv(-direct.hessian(loglik, at, 2e-3)), rtol=1e-4, atol=1e-8)


def test_criteria_and_wald_intervals(example_fit):
    deviance, table = -2 * example_fit.loglik, example_fit.summary(level=0.9)
    assert_allclose(
        [example_fit.aic, example_fit.aicc, example_fit.bic], deviance + np.array([10, 10 + 60 / 144, 5 * np.log(150)])
    )
    assert_allclose(table[["lower", "upper"]].T, stats.norm.interval(0.9, example_fit.coef, example_fit.se))
    assert_allclose(table["p"], 2 * stats.norm.sf(abs(example_fit.coef / example_fit.se)))


def test_printed_forms(example_fit):
    for page in (repr(example_fit), example_fit._repr_html_()):
        for part in ("600 counts at 150 sites", "Status: converged", f"{example_fit.coef['detection', 'wind']:.3f}"):
            assert part in page


def test_raw_years_fit_like_standardised_ones():
    table = nm.example_survey().to_frame()
    table["year"] = 2000 + (table["elev"] // 100)
    survey = nm.Survey.from_long(table.assign(z=(table["year"] - 2010) / 5))
    raw, scaled = (nm.fit(nm.Closed(f"~ {x} + I({x}^2)", "~ wind"), survey) for x in ("year", "z"))
    assert raw.status == "converged"
    assert raw.loglik == pytest.approx(scaled.loglik, abs=1e-7)
    assert_allclose(raw.summary().iloc[2, :2] * 25, scaled.summary().iloc[2, :2], rtol=1e-5)
    assert_allclose(raw.predict("abundance"), scaled.predict("abundance"), rtol=1e-5)


def test_a_refit_on_new_data_compiles_nothing(example_fit, compilations):
    logliks = {nm.fit(example_fit.model, example_fit.simulate(seed=seed)).loglik for seed in range(5)}
    assert len(logliks) == 5
    assert compilations == []


def test_the_compilation_counter_counts(compilations):
    jax.jit(lambda x: x + 1)(1)
    assert compilations


def test_one_visit_with_known_detection_is_poisson():
    counts = direct.poisson_counts(1, visits=1)
    fit = nm.fit(nm.Closed(), nm.Survey.from_arrays(counts), fixed={"detection": 0.4})
    assert (fit.status, fit.n_parameters) == ("converged", 1)
    assert_allclose(fit.coef, np.log([counts.mean() / 0.4, 0.4 / 0.6]), atol=1e-5)
    assert_allclose(fit.se, [counts.sum() ** -0.5, 0], rtol=1e-5)
    assert "detection: fixed at 0.4" in repr(fit)


def test_detection_fixed_at_one():
    counts = direct.poisson_counts(1, detection=1)
    fit = nm.fit(nm.Closed(), nm.Survey.from_arrays(counts), fixed={"detection": 1})
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(counts[:, 0], counts.mean()).sum(), abs=1e-7)
    assert fit.coef["detection"].item() == np.inf


def test_everything_fixed():
    counts = direct.poisson_counts(2)
    fit = nm.fit(nm.Closed(), nm.Survey.from_arrays(counts), fixed={"abundance": 4, "detection": 0.5})
    assert (fit.status, fit.n_parameters) == ("converged", 0)
    assert fit.loglik == pytest.approx(direct.loglik(counts, {"abundance": np.log(4), "detection": 0}).sum())


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"detection": 1}, "impossible with detection fixed"),
        ({"detection": 1.5}, "from 0 to 1"),
        ({"detect": 0.5}, "Did you mean 'detection'"),
        ([0.5], "must map"),
    ],
)
def test_fixed_refusals(fixed, message):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(nm.Closed(), nm.Survey.from_arrays(direct.poisson_counts(2)), fixed=fixed)


def test_a_fixed_parameter_takes_no_formula(example_fit):
    with pytest.raises(nm.InputError, match="also in fixed="):
        nm.fit(example_fit.model, example_fit.survey, fixed={"detection": 0.5})


def test_many_coefficients():
    """With p known and one visit, each group's λ is its mean count over p."""
    counts = direct.poisson_counts(4, abundance=20, sites=90, visits=1)
    survey = nm.Survey.from_arrays(counts, site_covariates={"group": np.repeat(range(45), 2)})
    fit = nm.fit(nm.Closed("~ 0 + factor(group)"), survey, fixed={"detection": 0.5})
    sums = counts.reshape(45, 2).sum(1)
    assert_allclose(fit.coef["abundance"], np.log(sums), atol=1e-5)
    assert_allclose(fit.se["abundance"], sums**-0.5, rtol=1e-5)


def test_missing_covariates_drop_counts_and_keep_sites(example_fit):
    table = example_fit.survey.to_frame()
    holed = table.assign(
        forest=table["forest"].mask(table["site"] == "S002"), wind=table["wind"].mask(table.index == 0)
    )
    with pytest.warns(nm.FitWarning, match="Left out 5 of 600"):
        fit = nm.fit(example_fit.model, nm.Survey.from_long(holed))
    assert_allclose(fit.coef, nm.fit(example_fit.model, nm.Survey.from_long(holed.dropna())).coef, atol=1e-8)
    for rows in (fit.latent(), fit.predict("abundance")):
        assert len(rows) == 150
        assert list(rows.index[rows.isna().any(axis=1)]) == ["S002"]
    assert fit.total()["sites"].item() == 149
