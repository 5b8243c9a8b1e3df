"""The functions of an `Epidemic` fit, and the bootstrap of its true cases, against a dense multivariate normal."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nmix_jax as nm
from nmix_jax.analysis.intervals.bootstrap import Bootstrap, _record
from tests.models.test_epidemic import COEF, COMPLETE, FORMULAS, PAIRS, direct, survey_of

DRAWS = 1000


@pytest.fixture(scope="module")
def fit():
    return nm.fit(nm.Epidemic(neighbours=PAIRS, **FORMULAS), survey_of(COMPLETE))


def named(coef):
    return {name: coef[name].to_numpy() for name in COEF}


def assert_summarises(boot, mean, covariance, draws, **options):
    """`mean` and `covariance` run season by season. The bounds are four Monte Carlo standard errors."""
    by_site, by_season = np.eye(20).reshape(4, 5, 20).swapaxes(0, 1).reshape(20, 20), np.eye(4).repeat(5, 1)
    for table, sums in ((boot.latent(0.5, **options), by_site), (boot.total(0.5, **options), by_season)):
        centre, sd = sums @ mean, np.sqrt(np.diag(sums @ covariance @ sums.T))
        assert_allclose(table["se"], sd, rtol=4 / np.sqrt(2 * draws))
        assert (np.abs(table["estimate"] - centre) < 4 * sd / np.sqrt(draws)).all()
        for column, share in (("lower", 0.25), ("upper", 0.75)):
            assert (np.abs(table[column] - stats.norm.ppf(share, centre, sd)) < 1 + 5.5 * sd / np.sqrt(draws)).all()


def test_cases_from_the_model_alone_have_its_mean_and_covariance(fit):
    one_count = np.full_like(COMPLETE, np.nan)
    one_count[0, 0, 0] = 0  # It is made with p near 0, so says nothing.
    _, mean, covariance = direct(one_count, named(fit.coef) | {"detection": [-30.0, 0]})
    assert_summarises(Bootstrap(fit, "parametric", [_record(fit)] * DRAWS), mean, covariance, DRAWS, given_counts=False)


def test_with_no_doubt_about_the_coefficients_cases_have_their_distribution_given_the_counts(fit):
    boot = Bootstrap(fit, "parametric", [_record(fit)] * DRAWS)
    assert_summarises(boot, *direct(COMPLETE, named(fit.coef))[1:], DRAWS)
    assert boot.latent().index.equals(fit.latent().index)
    assert boot.total()["sites"].equals(fit.total()["sites"])


def test_each_replicate_draws_cases_at_its_own_coefficients(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.FitWarning)
        refits = nm.fit_many(fit.model, [fit.simulate(seed=seed) for seed in range(4)])
    refits = [refit for refit in refits if refit.status == "converged"]
    _, means, covariances = map(np.array, zip(*(direct(COMPLETE, named(x.coef)) for x in refits), strict=True))
    between, within = means.reshape(-1, 4, 5).sum(2).var(0), covariances.mean(0).reshape(4, 5, 4, 5).sum((1, 3))
    assert (between > 4 * np.diag(within)).all()
    total = Bootstrap(fit, "parametric", [None, *map(_record, refits)] * 100).total()
    assert_allclose(total["se"], np.sqrt(between + np.diag(within)), rtol=0.05)


def test_an_unbounded_replicate_has_infinitely_many_cases(fit):
    unbounded = _record(fit)
    unbounded[0] = 2
    boot = Bootstrap(fit, "parametric", [None, unbounded, *[_record(fit)] * 9])
    assert list(boot.status[:3]) == ["failed", "unbounded", "converged"]
    assert np.isinf(boot.total()[["se", "upper"]].to_numpy()).all()
    assert np.isfinite(boot.total(0.5)[["estimate", "lower", "upper"]].to_numpy()).all()


def test_a_closed_fit_has_a_total_given_the_counts_only(example_fit):
    boot, own = nm.bootstrap(example_fit, 50, seed=1), example_fit.total()
    assert_allclose(boot.total()["estimate"], own["estimate"])
    assert_allclose(boot.total()["se"], own["se"], rtol=0.4)
    with pytest.raises(nm.InputError, match="Epidemic and Metapopulation fits, not Closed"):
        boot.latent(given_counts=False)


def test_the_dense_likelihood_has_fallen_by_the_cut_off_at_a_profile_limit(fit):
    limit = nm.profile_intervals(fit, "prevalence")["lower"].item()

    def misfit(x):
        return -direct(
            COMPLETE, {"prevalence": [limit], "survival": x[:1], "transmission": x[1:3], "detection": x[3:]}
        )[0]

    best = optimize.minimize(misfit, fit.coef.to_numpy()[1:])
    assert fit.loglik + best.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)


def test_large_counts_are_printed_in_classes(fit):
    rows = nm.goodness_of_fit(fit, replicates=0, seed=1)._page().sections[-1].rows[1:]
    observed = [int(row[1]) for row in rows]
    assert sum(observed) == COMPLETE.size
    assert max(observed) < COMPLETE.size / 2


def test_what_linked_sites_cannot_do_is_refused(fit):
    with pytest.raises(nm.InputError, match="In Epidemic the sites interact"):
        nm.bootstrap(fit, 2, method="sites")
    with pytest.raises(nm.InputError, match="Give design="):
        nm.power(fit.model, COEF, sites=5, visits=2)
    with pytest.warns(nm.FitWarning, match="last season's 'population'"):
        nm.forecast(fit, newdata={"population": [1e6]}, draws=2, seed=1)


def test_no_counts_at_all_do_not_forecast_a_certain_zero(fit):
    with pytest.warns(nm.FitWarning):
        empty = nm.fit(fit.model, survey_of(0 * COMPLETE))
    assert empty.status == "boundary"
    boot = Bootstrap(empty, "parametric", [_record(empty)] * 2)
    for draw in (lambda: nm.forecast(empty), empty.latent_draws, boot.total):
        with pytest.raises(nm.InputError, match="do not determine abundance at 5 of 5 sites"):
            draw()
