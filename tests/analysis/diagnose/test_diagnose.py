import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import nmix_jax as nm
from nmix_jax.analysis.diagnose.checks import diagnose
from nmix_jax.analysis.diagnose.findings import Diagnosis, Finding
from tests.by_hand import FALL, best_detection, counts, fitted, loglik, unrelated_counts

pytestmark = pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")


def moments(y):
    """m₁, m₂ and m₁₂ of Dennis, Morgan and Ridout (2015)."""
    products = y.T @ y / len(y)
    return y.mean(), np.diag(products).mean(), products[np.triu_indices(len(products), 1)].mean()


@pytest.fixture(scope="module")
def unbounded():
    return diagnose(fitted(unrelated_counts()))


def test_a_sound_fit_passes_every_check():
    y = counts(1)
    fit, (m1, m2, m12) = fitted(y), moments(y)
    found = diagnose(fit)
    assert (len(found.findings), found.severity) == (8, "ok")
    assert found["covariance"].values["covariance"] == pytest.approx(m12 - m1**2)
    assert found["moments"].values["detection"] == pytest.approx((m12 - m1**2) / (m2 - m1**2))
    for detection, abundance, value in found["concentrated likelihood"].values["curve"].to_numpy()[25::10]:
        assert abundance * detection == pytest.approx(m1)
        assert value == pytest.approx(loglik(y, abundance, detection))
    rotated, (abundance, detection) = found["ridge"].values["rotated"], fit.coef
    assert rotated["estimate"].tolist() == pytest.approx([m1, -np.logaddexp(0, -detection) - abundance], rel=1e-5)
    information = nm.fisher_information(fit).to_numpy()
    determinant = np.linalg.det(information) / np.diag(information).prod()
    assert found["information"].values["determinant"] == pytest.approx(determinant)
    at = np.exp(abundance), 1 / (1 + np.exp(-detection))
    assert fit.loglik - loglik(y, *at, int(found["bound"].values["needed"])) < 1e-5


def test_an_unbounded_fit_keeps_its_expected_count_and_a_lower_limit(unbounded):
    y, ridge = unrelated_counts(), unbounded["ridge"].values
    problems = [finding.name for finding in unbounded.findings if finding.severity == "problem"]
    assert problems == ["convergence", "covariance", "concentrated likelihood", "ridge", "information"]
    assert "no finite estimate" in unbounded.verdict
    assert (ridge["abundance"], ridge["upper"]) == (np.inf, np.inf)
    limit = stats.poisson.logpmf(y, y.mean()).sum()
    assert limit - best_detection(y, ridge["lower"])[0] == pytest.approx(FALL, abs=2e-4)
    count = ridge["rotated"].loc["expected_count"]
    assert (count["estimate"], count["se"]) == pytest.approx((y.mean(), np.sqrt(y.mean() / y.size)), rel=1e-4)
    assert unbounded["information"].values["confounded"] == ["abundance", "detection"]


def test_a_bound_gives_the_finite_answer_of_a_truncated_sum(unbounded):
    y, table = unrelated_counts(), unbounded["bound"].values["refits"]
    assert table.index.tolist() == [y.max() + 100, 2 * (y.max() + 100), np.inf]
    assert table["abundance"].is_monotonic_increasing
    bound = y.max() + 100
    best = optimize.minimize(lambda x: -loglik(y, x[0], x[1] / x[0], bound), [60, 2], method="Nelder-Mead")
    assert table.loc[bound, ["loglik", "abundance"]].tolist() == pytest.approx([-best.fun, best.x[0]], rel=1e-3)
    assert diagnose(fitted(y, nm.Closed(max_abundance=bound)))["bound"].severity == "problem"


def test_slopes_on_the_ridge_are_those_of_a_poisson_regression():
    y, x = unrelated_counts(), np.linspace(-1, 1, 40)
    ridge = diagnose(nm.fit(nm.Closed("~ x"), nm.Survey.from_arrays(y, site_covariates={"x": x})))["ridge"]
    matrix, b = np.column_stack([np.ones(40), x]), np.zeros(2)
    for _ in range(20):
        mean = 2 * np.exp(matrix @ b)
        covariance = np.linalg.inv(matrix.T * mean @ matrix)
        b += covariance @ matrix.T @ (y.sum(1) - mean)
    usable = ridge.values["estimable"]
    assert usable.index.tolist() == [("abundance", "x")]
    assert usable.iloc[0][["estimate", "se"]].tolist() == pytest.approx([b[1], np.sqrt(covariance[1, 1])], rel=1e-4)
    assert "abundance x" in ridge.verdict


def test_the_negative_binomial_gets_the_second_diagnostic():
    rng = np.random.default_rng(1)
    y = rng.binomial(rng.poisson(rng.gamma(2, 3, (40, 1))), 0.5, (40, 3))
    (m1, m2, m12), found = moments(y), diagnose(fitted(y, nm.Closed(mixture="negbin")))
    p = (m1 - m2 + m12) / m1
    assert found["within-site variance"].values["diagnostic"] == pytest.approx(m1 - m2 + m12)
    assert list(found["moments"].values.values()) == pytest.approx([m1 / p, p, (m12 - m1**2) / p**2])


def test_single_visits_are_a_problem_unless_detection_is_known():
    y = counts(1, visits=1)
    assert diagnose(fitted(y), max_abundance=unrelated_counts().max() + 100)["visits"].severity == "problem"
    assert diagnose(fitted(y, fixed={"detection": 0.5})).severity == "ok"


def test_a_glmm_gets_only_the_checks_that_apply():
    found = diagnose(fitted(counts(1, detection=0.8), nm.GLMM("~ (1|site)")))
    assert [finding.name for finding in found.findings] == ["convergence", "information"]
    assert found["information"].values["kind"] == "observed"


def test_an_open_model_with_single_visits_is_cautioned():
    design = pd.DataFrame([(site, season) for site in range(60) for season in range(4)], columns=["site", "season"])
    model = nm.Open(likelihood="gaussian")
    truth = {"abundance": 4, "recruitment": 2, "survival": 1, "detection": 0.5}
    fit = nm.fit(model, nm.simulate(model, design, truth, seed=1))
    found = diagnose(fit)
    assert [finding.name for finding in found.findings] == ["convergence", "visits", "ridge", "information"]
    assert found["visits"].severity == "caution"
    with pytest.raises(nm.InputError, match="no sum over N"):
        diagnose(fit, max_abundance=200)


def test_text_stays_text_in_html():
    found = Diagnosis("<b>", (Finding("ridge", "caution", "<script>", "a & b", {}),))
    assert "<script>" not in found._repr_html_()
    assert "<b>" not in found._repr_html_()
    assert repr(found).splitlines()[2:] == ["caution  ridge: <script>", "         Next: a & b"]


def test_refusals(unbounded):
    with pytest.raises(nm.InputError, match="maximum-likelihood fit"):
        diagnose(nm.Closed())
    with pytest.raises(nm.InputError, match=f"at least {counts(1).max()}"):
        diagnose(fitted(counts(1)), max_abundance=[2])
    with pytest.raises(nm.InputError, match="Did you mean 'ridge'"):
        unbounded["ridges"]
