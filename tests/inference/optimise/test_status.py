"""`status` tells the truth, and comes with a warning whenever it is not "converged"."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import nmix_jax as nm
from tests import direct

RIDGE = np.array([[0, 3, 1], [3, 0, 1], [1, 1, 2], [2, 1, 0]] * 10)
GROUP = np.repeat(["a", "b"], 20)


def fitted(counts, *formulas, fixed=None, **options):
    """The fit, once it is clear that its own warnings are the only ones."""
    survey = nm.Survey.from_arrays(counts, site_covariates={"g": GROUP} if formulas else None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = nm.fit(nm.Closed(*formulas, **options), survey, fixed=fixed)
        assert f"Status: {fit.status}" in repr(fit)
    assert [str(warning.message) for warning in caught] == list(fit.warnings)
    assert fit.warnings or fit.status == "converged"
    return fit


def test_unbounded_exactly_when_the_covariance_diagnostic_says_so():
    """Dennis, Morgan and Ridout (2015): the estimate is infinite when repeat counts do not covary positively."""
    verdicts = []
    for seed in range(60):
        y = direct.poisson_counts(seed, 2, [0.1, 0.25, 0.99][seed % 3], sites=20, visits=2 + seed // 20)
        pairs = len(y) * y.shape[1] * (y.shape[1] - 1)
        covariance = ((y.sum(1) ** 2).sum() - (y**2).sum()) / pairs - y.mean() ** 2
        if y.any():
            verdicts.append((fitted(y).status == "unbounded", covariance < 1e-12))
    assert set(verdicts) == {(True, True), (False, False)}


@pytest.mark.parametrize("mixture", ["poisson", "negbin", "zip"])
def test_the_ridge_gives_no_confident_number(mixture):
    fit = fitted(RIDGE, mixture=mixture)
    assert fit.status == "unbounded"
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(RIDGE, RIDGE.mean()).sum(), abs=1e-5)
    numbers = [fit.se.min(), fit.total()["estimate"].item(), fit.latent()["mean"].min()]
    assert np.isinf([*numbers, fit.predict("abundance")["estimate"].min()]).all()


def test_one_visit_cannot_tell_abundance_from_detection():
    fit = fitted(direct.poisson_counts(1, visits=1))
    assert fit.status == "unbounded"
    assert fit.predict("abundance")["estimate"].isna().all()


def test_one_visit_does_not_prove_perfect_detection():
    fit = fitted([[1], [2], [2], [3]] * 10, observation="betabinomial")
    assert fit.status == "unbounded"
    assert np.isinf(fit.se["abundance"].item())


def test_identical_repeats_put_detection_at_one():
    counts = direct.poisson_counts(1, detection=1)
    fit = fitted(counts)
    assert fit.status == "boundary"
    assert "detection is at its limit of 1" in fit.warnings[0]
    assert fit.se.tolist() == pytest.approx([counts[:, 0].sum() ** -0.5, np.inf], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"mixture": "negbin"}, "dispersion"),
        ({"mixture": "zip"}, "zero_inflation"),
        ({"observation": "betabinomial"}, "precision"),
    ],
)
def test_a_needless_parameter_is_at_its_limit(options, name):
    counts = [[1, 2, 2], [4, 3, 4], [3, 2, 2], [5, 6, 4], [2, 1, 1]] * 8
    fit, simple = fitted(counts, **options), fitted(counts)
    assert fit.status == "boundary"
    assert f"{name} is at its limit" in fit.warnings[0]
    assert fit.loglik == pytest.approx(simple.loglik, abs=1e-6)
    assert fit.se.tolist() == pytest.approx([*simple.se, np.inf], rel=1e-4)


def test_zeros_prove_absence_only_if_detection_is_known():
    free, known = fitted(np.zeros((40, 3))), fitted(np.zeros((40, 3)), fixed={"detection": 0.5})
    assert free.status == known.status == "boundary"
    assert free.total()["upper"].item() == free.latent()["upper"].min() == np.inf
    assert known.total()["estimate"].item() < 1e-6


def test_a_level_with_only_zeros():
    counts = direct.poisson_counts(3) * (GROUP == "a")[:, None]
    fit, rest = fitted(counts, "~ g"), fitted(counts[:20])
    assert fit.status == "boundary"
    assert "limit of 0 for 20 of 40 sites" in fit.warnings[0]
    assert fit.se.tolist() == pytest.approx([rest.se.iloc[0], np.inf, rest.se.iloc[1]], rel=1e-4)


def test_a_bound_cannot_hide_the_ridge():
    fit = fitted(RIDGE, max_abundance=50)
    assert fit.status == "boundary"
    assert "alone keeps abundance finite" in fit.warnings[0]
    assert fit.loglik == pytest.approx(direct.loglik(RIDGE, fit.coef.droplevel(1).to_dict(), 50).sum(), abs=1e-8)


def test_a_bound_warns_only_when_it_matters():
    assert fitted(direct.poisson_counts(1), max_abundance=50).warnings == ()
    fit = fitted(direct.poisson_counts(1, 38, 0.7), max_abundance=50)
    assert (fit.status, len(fit.warnings)) == ("converged", 1)
    assert "max_abundance=50 changes the answer" in fit.warnings[0]


def test_a_tiny_known_detection_is_not_the_ridge():
    fit = fitted(RIDGE, fixed={"detection": 1e-12})
    assert fit.status == "converged"
    assert fit.coef["abundance"].item() == pytest.approx(np.log(RIDGE.mean() * 1e12), abs=1e-5)


@pytest.mark.parametrize("abundance", [3e3, 3e6])
def test_large_counts_converge(abundance):
    counts = direct.poisson_counts(1, abundance)
    fit = fitted(counts)
    assert fit.status == "converged"
    assert np.exp(fit.coef["abundance"].item()) * fit.predict("detection").iloc[0, 0] == pytest.approx(counts.mean())

    def normal_cost(p):
        mean = counts.mean()
        return -stats.multivariate_normal([mean] * 3, mean * (p + (1 - p) * np.eye(3))).logpdf(counts).sum()

    limit = optimize.minimize_scalar(normal_cost, bounds=(0.01, 0.99)).x
    assert fit.predict("detection").iloc[0, 0] == pytest.approx(limit, abs=counts.mean() ** -0.5)


def test_rounding_on_the_ridge_is_not_convergence():
    assert fitted(direct.poisson_counts(1, 3e6, 0.1)).status in ("unbounded", "not_converged")


def test_the_higher_of_two_peaks_is_found():
    sites = "0210 0000 0000 0001 0102 1000 0011 0011 0000 0200 2000 0001 0000 1000 1110 0101 2002 0000 1100 0000"
    counts = [list(map(int, site)) for site in sites.split()]

    def cost(b):
        return -direct.loglik(counts, dict(zip(["abundance", "detection", "precision"], b, strict=True)), 120).sum()

    lower, higher = (-optimize.minimize(cost, b, bounds=[(-4, 6)] * 3).fun for b in ([0.3, -0.9, 0], [3, -4, 5]))
    assert fitted(counts, observation="betabinomial").loglik >= higher > lower + 0.1


def along_a_slope(seed, centre, width):
    """A species that lives in a band of elevations, with its log abundance quadratic in them."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 200)
    counts = rng.binomial(rng.poisson(6 * np.exp(-0.5 * ((x - centre) / width) ** 2))[:, None], 0.6, (200, 3))
    return x, counts, nm.fit(nm.Closed("~ x + I(x^2)"), nm.Survey.from_arrays(counts, site_covariates={"x": x}))


def test_a_lowland_species_is_judged_where_it_lives():
    fit = along_a_slope(1, 0.05, 0.04)[2]
    average = fit.predict("abundance", {"x": [0.5]}).iloc[0]
    assert np.log(average["upper"] / average["lower"]) > 8
    assert (fit.status, fit.warnings, nm.diagnose(fit)["ridge"].severity) == ("converged", (), "ok")


def test_a_flat_but_interior_maximum_keeps_its_variance():
    x, counts, fit = along_a_slope(1, 0.03, 0.007)
    near, scale = x < 0.1, np.array([1, 100, 1e4, 1])

    def loglik(b):
        b = b * scale
        return direct.loglik(counts[near], {"abundance": np.polyval(b[2::-1], x[near]), "detection": b[3]}).sum()

    errors = np.sqrt(np.diag(np.linalg.inv(-direct.hessian(loglik, fit.coef.to_numpy() / scale)))) * scale
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.se, errors, rtol=0.01)


@pytest.mark.parametrize("dynamics", ["ricker", "gompertz"])
def test_no_density_dependence_is_a_boundary_in_capacity(dynamics):
    rng = np.random.default_rng(2)
    n = [rng.poisson(3, 40)]
    for _ in range(3):
        n.append(rng.poisson(n[-1] * (1 + 0.03 * n[-1]).clip(max=1.3)))
    survey = nm.Survey.from_arrays(rng.binomial(np.transpose(n)[..., None], 0.7, (40, 4, 3)))
    with pytest.warns(nm.FitWarning, match="capacity is at its limit of infinity"):
        fit = nm.fit(nm.Open(dynamics=dynamics), survey)
    trend = nm.fit(nm.Open(dynamics="trend"), survey)
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(trend.loglik, abs=1e-4))
    np.testing.assert_allclose(fit.total(), trend.total(), rtol=1e-3)
    with pytest.warns(nm.FitWarning, match="do not determine capacity"):
        nm.forecast(fit, draws=2, seed=1)


def test_a_capacity_at_infinity_has_a_profile_limit():
    plan, model = nm.Survey.from_arrays(np.zeros((30, 5, 2))), nm.Open(dynamics="ricker")
    survey = nm.simulate(nm.Open(dynamics="trend"), plan, {"abundance": 0.5, "growth": 0.25, "detection": 0.5}, seed=1)
    with pytest.warns(nm.FitWarning, match="capacity is at its limit of infinity"):
        fit = nm.fit(model, survey)
    _, lower, upper = nm.profile_intervals(fit, "capacity").iloc[0]
    fall = fit.loglik - nm.fit(model, survey, fixed={"capacity": np.exp(lower)}).loglik
    assert (2 * fall, upper) == (pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3), np.inf)


def test_draws_put_no_animals_where_the_counts_rule_them_out():
    _, counts, fit = along_a_slope(2, 0.03, 0.003)
    assert fit.predict("abundance")["upper"].max() > 1e6
    totals = fit.latent_draws(100, seed=1).sum(axis=1)
    assert counts.max(1).sum() <= totals.min() <= totals.max() < 20 * counts.max(1).sum()


def test_a_total_with_no_upper_limit_says_so():
    counts = direct.poisson_counts(4, 4, 0.15)
    fit = fitted(counts)
    assert 0 < fit.loglik - stats.poisson.logpmf(counts, counts.mean()).sum() < stats.chi2.ppf(0.95, 1) / 2
    with pytest.warns(nm.FitWarning, match="no upper limit"):
        fit.total()
