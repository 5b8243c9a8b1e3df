"""A kind of random term that the package has never seen is fitted, predicted, simulated and saved like any other."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nmix_jax as nm
from nmix_jax.data.design import predictor
from nmix_jax.data.design.covariance import Covariance
from nmix_jax.data.design.random_terms import DefaultPrior, RandomTerm, Scale
from nmix_jax.data.design.unfitted import apply_where_possible
from nmix_jax.data.formula.encoding import encode
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.inference.bayes.choose_priors import choose_priors
from nmix_jax.inference.results.result import state_of
from tests import direct

ORDERS = np.arange(1, 7)
NAME = "mean|waves(x)"
MODEL = nm.GLMM("~ x")
X = np.linspace(0, 10, 60)
PLAN = pd.DataFrame({"site": range(60), "visit": 1, "x": X})


class Decaying(Covariance):
    """Independent effects, of which the kth has the standard deviation sd / k^decay."""

    def factor(self, hyperparameters, xp=np):
        log_sds = hyperparameters[..., :1] - xp.exp(hyperparameters[..., 1:]) * np.log(ORDERS)
        return xp.exp(log_sds)[..., None] * np.eye(self.width)


class Waves(RandomTerm):
    """A penalised basis: one level, six columns and two hyperparameters. It joins any formula that has x."""

    population_level = True

    @classmethod
    def fit(cls, formula, frame, earlier):
        if "x" not in formula.term_labels:
            return []
        scaled = encode(parse_formula("~ 0 + scale(x)", formula.parameter), frame, earlier)[0]
        terms = tuple(f"wave{k}" for k in ORDERS)
        covariance = Decaying(width=len(terms), n_scales=2, blocks=())
        return [
            cls(parameter=formula.parameter, label="waves(x)", terms=terms, covariance=covariance, encodings=(scaled,))
        ]

    def matrix(self, frame):
        return np.cos(apply_where_possible(self.encodings[0], frame)[0] * ORDERS)

    def scales(self, fitted):
        return (
            Scale("sd waves", 0.5, DefaultPrior("HalfNormal", (2.0,))),
            Scale("decay", 1.0, DefaultPrior("Gamma", (3.0, 2.0))),
        )


def basis(x):
    return np.cos(np.outer((x - X.mean()) / X.std(ddof=1), ORDERS))


def dense(counts, at):
    """The Laplace approximation at (intercept, slope, log sd, log decay), the mode, and the covariance there."""
    sds = np.exp(at[2]) / ORDERS ** np.exp(at[3])
    effects = np.zeros(len(ORDERS))
    for _ in range(20):
        mean = np.exp(at[0] + at[1] * X + basis(X) @ effects)
        precision = basis(X).T @ (mean[:, None] * basis(X)) + np.diag(sds**-2)
        effects += np.linalg.solve(precision, basis(X).T @ (counts - mean) - effects / sds**2)
    joint = stats.poisson.logpmf(counts, mean).sum() + stats.norm.logpdf(effects, 0, sds).sum()
    return joint - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2, effects, np.linalg.inv(precision)


@pytest.fixture(scope="module")
def fit():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(predictor, "KINDS", (*predictor.KINDS, Waves))
        survey = nm.simulate(MODEL, PLAN, {"mean": [3.0, 0.05]}, sd={NAME: [1.0, 1.5]}, seed=1)
        yield nm.fit(MODEL, survey, quadrature=1)


def test_the_fit_and_its_predictions_are_those_of_dense_algebra(fit):
    def loglik(at):
        return dense(fit.survey.counts, at)[0]

    components = fit.variance_components().loc[NAME]
    at = np.append(fit.coef, np.log(components["estimate"]))
    value, effects, conditional = dense(fit.survey.counts, at)
    covariance = np.linalg.inv(-direct.hessian(loglik, at))
    assert fit.status == "converged"
    assert list(components.index) == ["sd waves", "decay"]
    assert fit.loglik == pytest.approx(value, abs=1e-8)
    assert_allclose(covariance @ direct.gradient(loglik, at), 0, atol=1e-5)
    assert_allclose([*fit.se, *components["se"] / components["estimate"]], np.diag(covariance) ** 0.5, rtol=1e-3)
    assert_allclose(fit.effects()["estimate"], effects, atol=1e-8)

    new = np.array([2.5, 11.0])
    predicted = fit.predict("mean", {"x": new})
    for x, row, (estimate, se) in zip(new, basis(new), predicted[["estimate", "se"]].to_numpy(), strict=True):

        def linear(at, x=x, row=row):
            return at[0] + at[1] * x + row @ dense(fit.survey.counts, at)[1]

        slopes = direct.gradient(linear, at)
        assert estimate == pytest.approx(np.exp(linear(at)))
        assert se / estimate == pytest.approx((slopes @ covariance @ slopes + row @ conditional @ row) ** 0.5, rel=1e-3)
    pd.testing.assert_frame_equal(fit.predict("mean", {"x": new}, effects=False), predicted)


def test_a_simulation_elsewhere_keeps_the_basis_and_draws_from_its_covariance(fit):
    x = np.array([0.0, 2.0, 5.0])
    plan = PLAN[:3].assign(x=x)
    truth = {"coef": {"mean": [12.0, 0.0]}, "sd": {NAME: {"decay": 0.5, "waves": 0.3}}}
    logs = np.log([nm.simulate(fit, plan, **truth, seed=seed).counts for seed in range(100)])
    root = np.linalg.cholesky(basis(x) * (0.3**2 / ORDERS) @ basis(x).T)
    assert_allclose(np.cov(np.linalg.solve(root, logs.T - 12)), np.eye(3), atol=0.35)
    with pytest.raises(nm.InputError, match="values of sd waves, decay"):
        nm.simulate(fit, plan, sd={NAME: 0.3})


def test_the_default_prior_is_the_terms_own(fit, x64):
    prior, words = choose_priors(state_of(fit).problem, None)
    logs = np.array([[0.0, 0.0], [-1.0, 0.7]])
    _, hyperparameters, density = jax.jit(jax.vmap(prior.__call__))(np.pad(logs, [(0, 0), (2, 0)]))
    sd, decay = np.exp(logs.T)
    wanted = stats.halfnorm.logpdf(sd, scale=2) + stats.gamma.logpdf(decay, 3, scale=0.5) + logs.sum(1)
    assert_allclose(hyperparameters, logs, atol=1e-12)
    assert_allclose(np.diff(density), np.diff(wanted))
    assert words[NAME, "decay"] == "Gamma(3, 2)"


def test_it_is_saved_and_loaded(fit, tmp_path):
    nm.save(fit, tmp_path / "fit.nmix")
    pd.testing.assert_frame_equal(nm.load(tmp_path / "fit.nmix").predict("mean"), fit.predict("mean"))
