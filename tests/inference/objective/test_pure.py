"""`nm.log_likelihood` under JAX's transformations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from tests import direct

COUNTS = np.array([[2, 3, 1], [0, np.nan, 1], [np.nan] * 3, [5, 4, 6]])
AT = np.array([1.2, 0.3])


def named(b):
    return {"abundance": b[0], "detection": b[1]}


def expected(b):
    return direct.loglik(COUNTS, named(b))


def made(**options):
    return nm.log_likelihood(nm.Closed(), nm.Survey.from_arrays(COUNTS), **options)


def test_transformations(x64):
    loglik, batch = made(), np.array([AT, -AT])

    def total(b):
        return loglik(named(b)).sum()

    assert_allclose(jax.jit(jax.vmap(lambda b: loglik(named(b))))(batch), [expected(b) for b in batch], atol=1e-11)
    assert_allclose(jax.jit(jax.grad(total))(AT), direct.gradient(lambda b: expected(b).sum(), AT), atol=1e-7)
    assert_allclose(jax.jit(jax.hessian(total))(AT), direct.hessian(lambda b: expected(b).sum(), AT), atol=1e-6)


def test_both_kernels_in_one_function(x64):
    counts = [[4100, 3950], [1, 2]]
    at = {"abundance": np.log(1e4), "detection": np.log(0.4 / 0.6)}
    found = nm.log_likelihood(nm.Closed(), nm.Survey.from_arrays(counts))(at)
    assert_allclose(found, direct.loglik(counts, at, 12_000), rtol=1e-10)


def test_float64_is_never_silently_rounded():
    loglik = made()
    with pytest.raises(nm.InputError, match="64-bit mode is off"):
        jax.jit(loglik)(named(AT))
    with jax.enable_x64(True), pytest.raises(nm.InputError, match="rounded to float32"):
        loglik(named(AT.astype(np.float32)))


def test_float32_on_request():
    found = made(dtype="float32")(named(AT))
    assert found.dtype == np.float32
    assert_allclose(found, expected(AT), rtol=1e-5, atol=1e-6)


def test_refusals(x64):
    with pytest.raises(nm.InputError, match="Unknown dtype"):
        made(dtype="float16")
    with pytest.raises(nm.InputError, match="detection needs 1 coefficient"):
        made()({"abundance": 1.0})


def test_coefficients_are_matched_by_name(x64):
    loglik = nm.log_likelihood(nm.Closed("~ x"), nm.Survey.from_arrays(COUNTS, site_covariates={"x": [0, 1, 2, 3.0]}))
    intercept, slope = loglik.terms["abundance"]
    found = loglik({"abundance": {slope: 0.2, intercept: 1.0}, "detection": 0.3})
    assert_allclose(found, direct.loglik(COUNTS, {"abundance": 1 + 0.2 * np.arange(4), "detection": 0.3}), atol=1e-11)


@pytest.mark.parametrize("observation", ["betabinomial", "presence"])
def test_float32_sums_over_n_with_64_bit_mode_on(observation, x64):
    counts = direct.poisson_counts(1, sites=6)
    survey = nm.Survey.from_arrays(counts if observation == "betabinomial" else 1 * (counts > 0))
    model = nm.Closed(observation=observation)
    coef = dict.fromkeys(model.formulas, 0.5)
    single = nm.log_likelihood(model, survey, dtype="float32")(coef)
    assert single.dtype == np.float32
    assert_allclose(single, nm.log_likelihood(model, survey)(coef), atol=1e-3)
