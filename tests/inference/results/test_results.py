"""predict, latent and total."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import nmix_jax as nm
from tests import direct


@pytest.fixture(scope="module")
def zip_fit():
    counts = direct.poisson_counts(5, abundance=6)
    counts[:12], counts[12] = 0, np.nan
    return nm.fit(nm.Closed(mixture="zip"), nm.Survey.from_arrays(counts))


def test_predict_is_the_delta_method(example_fit):
    new = pd.DataFrame({"wind": [0, 2.5, 9]}, index=list("abc"))
    x = np.column_stack([np.ones(3), new["wind"]])
    linear = x @ example_fit.coef["detection"].to_numpy()
    se, p = np.sqrt(np.diag(x @ example_fit.covariance.to_numpy()[3:, 3:] @ x.T)), special.expit(linear)
    found = example_fit.predict("detection", new, level=0.8)
    assert list(found.index) == list("abc")
    assert_allclose(found.T, [p, se * p * (1 - p), *special.expit(stats.norm.interval(0.8, linear, se))])


def test_predict_defaults_to_the_surveys_own_units(example_fit):
    eta = direct.example_eta(example_fit.survey, example_fit.coef)[1]
    assert_allclose(example_fit.predict("abundance")["estimate"], np.exp(eta["abundance"]))
    assert_allclose(example_fit.predict("detection")["estimate"], special.expit(eta["detection"]).ravel())


def test_predicted_abundance_includes_zero_inflation(zip_fit):
    def mean(b):
        return np.exp(b[0]) * special.expit(-b[2])

    slope = direct.gradient(mean, zip_fit.coef.to_numpy())
    expected = [mean(zip_fit.coef.to_numpy()), np.sqrt(slope @ zip_fit.covariance.to_numpy() @ slope)]
    assert_allclose(zip_fit.predict("abundance").iloc[0, :2], expected, rtol=1e-7)


def test_a_million_rows_take_bounded_memory(example_fit):
    new = pd.DataFrame({"wind": np.linspace(0, 5, 10**6)})
    tracemalloc.start()
    found = example_fit.predict("detection", new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * found.to_numpy().nbytes
    assert_allclose(found.iloc[::99_999], example_fit.predict("detection", new.iloc[::99_999]))


@pytest.mark.parametrize(
    ("name", "newdata", "level", "message"),
    [
        ("density", None, 0.95, "Unknown quantity"),
        ("abundance", {"forest": 0.5, "habitat": "swamp"}, 0.95, "swamp"),
        ("abundance", {"forest": 0.5}, 0.95, "habitat"),
        ("abundance", [1, 2], 0.95, "DataFrame"),
        ("abundance", None, 95, "between 0 and 1"),
    ],
)
def test_predict_refusals(example_fit, name, newdata, level, message):
    with pytest.raises(nm.InputError, match=message):
        example_fit.predict(name, newdata, level=level)


def test_latent_is_bayes_rule(example_fit, zip_fit):
    zip_inputs = zip_fit.survey.counts.reshape(40, 3), zip_fit.coef.droplevel(1).to_dict()
    for fit, inputs in [(example_fit, direct.example_eta(example_fit.survey, example_fit.coef)), (zip_fit, zip_inputs)]:
        mass, found = special.softmax(direct.log_joint(*inputs, 80), axis=1), fit.latent(level=0.9)
        assert_allclose(found["mean"], mass @ np.arange(81), rtol=1e-8)
        limits = [(mass.cumsum(1) < share).sum(1) for share in (0.05, 0.95)]
        assert_array_equal(found[["mode", "lower", "upper"]].T, [mass.argmax(1), *limits])


def test_total_adds_the_coefficients_uncertainty(example_fit):
    def moments(b):
        mass = special.softmax(direct.log_joint(*direct.example_eta(example_fit.survey, b), 60), axis=1)
        mean = mass @ np.arange(61)
        return mean.sum(), (mass @ np.arange(61) ** 2 - mean**2).sum()

    at = example_fit.coef.to_numpy()
    (mean, variance), slope = moments(at), direct.gradient(lambda b: moments(b)[0], at)
    found = example_fit.total().iloc[0]
    assert found["estimate"] == pytest.approx(mean, rel=1e-9)
    assert found["se"] == pytest.approx(np.sqrt(variance + slope @ example_fit.covariance.to_numpy() @ slope), rel=1e-4)


def test_total_covers_the_truth():
    rng, covered = np.random.default_rng(6), 0
    for _ in range(200):
        n = rng.poisson(4, 60)
        total = nm.fit(nm.Closed(), nm.Survey.from_arrays(rng.binomial(n[:, None], 0.5, (60, 4)))).total(level=0.9)
        covered += total["lower"].item() <= n.sum() <= total["upper"].item()
    assert stats.binomtest(covered, 200, 0.9).pvalue > 0.01
