import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import nmix_jax as nm
from nmix_jax.analysis.diagnose.ridge_profile import ridge_profile
from nmix_jax.analysis.intervals.bootstrap import bootstrap
from nmix_jax.analysis.intervals.derived import derived_interval
from nmix_jax.analysis.intervals.profile_intervals import profile_intervals
from nmix_jax.inference.optimise.batch import Batch
from tests.by_hand import FALL, best_abundance, best_detection, counts, fitted, unrelated_counts

pytestmark = pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")


def expected_count(fit):
    return np.exp(fit.coef["abundance"].iloc[0]) * special.expit(fit.coef["detection"].iloc[0])


@pytest.fixture(scope="module")
def fit():
    return fitted(counts(1))


@pytest.fixture(scope="module")
def mixed():
    return fitted(counts(1, detection=0.8), nm.GLMM("~ (1|site)"))


def test_profile_limits_are_where_a_direct_profile_has_fallen(fit):
    table = profile_intervals(fit)
    for limit in table.loc["abundance"].iloc[0][["lower", "upper"]]:
        assert fit.loglik - best_detection(counts(1), np.exp(limit))[0] == pytest.approx(FALL, abs=2e-4)
    for limit in table.loc["detection"].iloc[0][["lower", "upper"]]:
        assert fit.loglik - best_abundance(counts(1), special.expit(limit)) == pytest.approx(FALL, abs=2e-4)
    assert ((table["lower"] < fit.coef) & (fit.coef < table["upper"])).all()


def test_an_unbounded_fit_has_one_sided_intervals():
    y = unrelated_counts()
    abundance, detection = profile_intervals(fitted(y)).to_numpy()
    assert (abundance[0], abundance[2], detection[0], detection[1]) == (np.inf, np.inf, -np.inf, -np.inf)
    limit = stats.poisson.logpmf(y, y.mean()).sum()
    assert limit - best_detection(y, np.exp(abundance[1]))[0] == pytest.approx(FALL, abs=2e-4)
    assert limit - best_abundance(y, special.expit(detection[2])) == pytest.approx(FALL, abs=2e-4)


def test_a_finite_estimate_can_have_no_upper_limit():
    y = counts(1, detection=0.15, visits=2)
    fit = fitted(y)
    assert fit.status == "converged"
    assert fit.loglik - stats.poisson.logpmf(y, y.mean()).sum() < FALL
    assert profile_intervals(fit, "abundance")["upper"].item() == np.inf


def test_with_detection_known_one_visit_gives_the_poisson_interval():
    y = counts(1, visits=1)
    table = profile_intervals(fitted(y, fixed={"detection": 0.5}), level=0.8)

    def excess(mean):
        return (stats.poisson.logpmf(y, y.mean()) - stats.poisson.logpmf(y, mean)).sum() - stats.chi2.ppf(0.8, 1) / 2

    means = [y.mean(), optimize.brentq(excess, 0.1, y.mean()), optimize.brentq(excess, y.mean(), 20)]
    np.testing.assert_allclose(table, [np.log(np.divide(means, 0.5)), [0, 0, 0]], atol=1e-5)


def test_a_standard_deviation_is_profiled():
    y = counts(1, abundance=3, detection=0.9)
    fit = fitted(y, nm.GLMM("~ (1|site)"), quadrature=15)
    z, weights = np.polynomial.hermite_e.hermegauss(120)

    def minus_loglik(mean, sd):
        terms = stats.poisson.logpmf(y[..., None], np.exp(mean + sd * z)).sum(1)
        return -special.logsumexp(terms, 1, weights / weights.sum()).sum()

    for sd in profile_intervals(fit, "mean|site").iloc[0][["lower", "upper"]]:
        best = optimize.minimize_scalar(minus_loglik, bounds=(-2, 3), args=(sd,))
        assert fit.loglik + best.fun == pytest.approx(FALL, abs=1e-3)


def test_the_ridge_is_the_direct_profile(fit):
    ridge = ridge_profile(fit)
    assert ridge["abundance"].is_monotonic_increasing
    assert ridge["loglik"].max() == pytest.approx(fit.loglik)
    np.testing.assert_allclose(ridge["loglik"].iloc[[0, -1]], fit.loglik - 4, atol=1e-3)
    for abundance, detection, loglik in ridge.to_numpy()[::8]:
        assert (loglik, detection) == pytest.approx(best_detection(counts(1), abundance), abs=1e-5)
    assert ridge_profile(fitted(unrelated_counts()))["loglik"].is_monotonic_increasing


@pytest.mark.skipif(not shutil.which("Rscript"), reason="the tutorial's counts come from R's generator")
def test_the_tutorials_numbers():
    script = "set.seed(2027); N <- rpois(150, 2.6); for (k in 1:4) cat(rbinom(150, N, 0.35), '')"
    drawn = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout
    fit = fitted(np.array(drawn.split(), int).reshape(4, -1).T)
    table = derived_interval(fit, lambda f: [f.predict(name).iloc[0, 0] for name in ("abundance", "detection")])
    assert table[["estimate", "se"]].round(3).to_numpy().tolist() == [[2.522, 0.264], [0.371, 0.036]]
    assert round(derived_interval(fit, nm.Fit.total)["estimate"].item(), 2) == 378.25


def test_the_parametric_bootstrap_has_the_variance_of_a_mean_count(fit):
    found = bootstrap(fit, 400, seed=1)
    mean, p = expected_count(fit), special.expit(fit.coef.iloc[1])
    exact = np.sqrt(mean * (1 + 2 * p) / 120)
    table = derived_interval(found, expected_count).iloc[0]
    assert table["se"] == pytest.approx(exact, rel=3 / np.sqrt(2 * 400))
    assert derived_interval(fit, expected_count)["se"].item() == pytest.approx(exact, rel=1e-4)
    assert ((found.coef < found.summary()["lower"]).sum() == 9).all()
    assert ((found.coef > found.summary()["upper"]).sum() == 9).all()


def test_the_site_bootstrap_sees_variation_that_the_model_lacks():
    y = counts(1) * np.resize([0, 2], 40)[:, None]
    fit = fitted(y)
    se = derived_interval(bootstrap(fit, 150, method="sites", seed=1), expected_count)["se"].item()
    assert se == pytest.approx(y.mean(1).std() / np.sqrt(40), rel=3 / np.sqrt(2 * 150))
    assert se > 1.5 * derived_interval(fit, expected_count)["se"].item()


def test_resampled_sites_are_encoded_as_the_survey_of_them_would_be():
    frame = nm.example_survey().to_frame().drop(index=[1, 2, 9])
    frame.loc[4, "count"] = np.nan
    survey, model = nm.Survey.from_long(frame), nm.Closed("~ forest + (1|site)", "~ wind")
    chosen = np.array([2, 0, 0, 7, 1, 2])
    taken, afresh = model.design(survey).select_sites(chosen), model.design(survey.select_sites(chosen))
    np.testing.assert_array_equal(taken.rows, afresh.rows)
    for name, predictor in afresh.predictors.items():
        np.testing.assert_array_equal(taken.predictors[name].fitted()[0], predictor.fitted()[0])
    assert sorted(taken.effects["abundance|site"].codes) == list(range(6))


def test_unbounded_replicates_are_infinite_but_their_expected_counts_are_not():
    with pytest.warns(nm.FitWarning, match="unbounded"):
        found = bootstrap(fitted(counts(1, detection=0.15, visits=2)), 60, seed=1)
    lost = found.status == "unbounded"
    assert 5 < lost.sum() < 30
    assert (found.coef[lost] == [np.inf, -np.inf]).all(axis=None)
    assert np.isfinite(found.coef[~lost]).all(axis=None)
    table = derived_interval(found, lambda f: {"n": np.exp(f.coef.iloc[0]), "count": expected_count(f)})
    assert np.isfinite(table).to_numpy().tolist() == [[True, False, True, False], [True] * 4]


def test_the_delta_method_keeps_what_an_unbounded_fit_determines():
    y = unrelated_counts()
    table = derived_interval(fitted(y), lambda f: [expected_count(f), np.exp(f.coef.iloc[0])])
    np.testing.assert_allclose(table[["estimate", "se"]], [[y.mean(), np.sqrt(y.mean() / 80)], [np.nan, np.inf]], 1e-4)


def test_random_effects_are_bootstrapped_and_passed_on(mixed):
    for method in ("parametric", "sites"):
        table = bootstrap(mixed, 8, method=method, seed=1).variance_components()
        assert table["lower"].item() < mixed.variance_components()["estimate"].item() < table["upper"].item()
    found = derived_interval(mixed, lambda f: f.variance_components()["estimate"])
    assert found["se"].item() == pytest.approx(mixed.variance_components()["se"].item(), rel=1e-4)


@pytest.mark.parametrize("seed", [3, None])
def test_an_interrupted_bootstrap_resumes(fit, tmp_path, monkeypatch, seed):
    path, whole, batches = tmp_path / "run.npz", Batch.fit, []

    def interrupted(self, designs, near):
        batches.append(whole(self, designs, near))
        if len(batches) == 2:
            raise KeyboardInterrupt
        return batches[-1]

    monkeypatch.setattr(Batch, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bootstrap(fit, 210, seed=seed, checkpoint=path)
    resumed = bootstrap(fit, 210, seed=seed, checkpoint=path)
    assert list(map(len, batches)) == [100, 100, 100, 10]
    np.testing.assert_array_equal(resumed.coef[:200], [refit.coef for batch in batches[:2] for refit in batch])
    if seed:
        pd.testing.assert_frame_equal(resumed.coef, bootstrap(fit, 210, seed=seed).coef)
    with pytest.raises(nm.InputError, match="other data, model, settings or seed"):
        bootstrap(fit, 210, seed=4, checkpoint=path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: profile_intervals(fit, "survival"), "Unknown parameter 'survival'"),
        (lambda fit: profile_intervals(fit, level=95), "level"),
        (lambda fit: bootstrap(fit, 1), "replicates must be"),
        (lambda fit: bootstrap(fit, method="site"), "Did you mean 'sites'"),
        (lambda fit: bootstrap(fitted(unrelated_counts())), "unbounded"),
        (lambda fit: derived_interval(fit, "total"), "function of a fit"),
        (lambda fit: derived_interval(fit, lambda f: "many"), "must return a number"),
        (lambda fit: derived_interval(fit.model, expected_count), "not Closed"),
        (lambda fit: ridge_profile(fitted(counts(1), fixed={"detection": 0.5})), "both abundance and detection"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(nm.InputError, match=message):
        call(fit)


def test_sites_that_are_tied_together_are_not_resampled():
    survey = nm.Survey.from_arrays(counts(1, sites=3, abundance=20))
    with pytest.raises(nm.InputError, match="uses the site's label"):
        bootstrap(nm.fit(nm.GLMM("~ factor(site)"), survey), method="sites")
