"""Unsurveyed sites and new groups carry unknown effects, against the Poisson-lognormal's closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.results.result import state_of
from tests.given_counts import draw_of, latent_at

Z = np.linspace(-8, 8, 801)


def partly_surveyed(formula, **sd):
    """Sites 40 to 59, which make up regions 8 to 11, have no counts."""
    frame = pd.MultiIndex.from_product([range(60), range(4)], names=["site", "visit"]).to_frame(index=False)
    frame = frame.assign(region=frame["site"] // 5, count=np.where(frame["site"] < 40, 0, np.nan))
    model, sd = nm.Closed(formula), {f"abundance|{group}": value for group, value in sd.items()}
    return model, nm.simulate(model, frame, {"abundance": 1.0, "detection": 0.5}, sd=sd, seed=5)


@pytest.mark.parametrize(
    ("groups", "quadrature"), [(["site"], None), (["site"], 1), (["region"], 1), (["site", "region"], 1)]
)
def test_unsurveyed_sites_have_the_prior_distribution(groups, quadrature):
    model, survey = partly_surveyed("~ " + " + ".join(f"(1|{x})" for x in groups), **dict.fromkeys(groups, 0.7))
    fit = nm.fit(model, survey, quadrature=quadrature)
    variances = dict(zip(groups, fit.variance_components()["estimate"] ** 2, strict=True))
    level, variance = fit.coef.iloc[0], sum(variances.values())
    mean, latent = np.exp(level + variance / 2), fit.latent()
    below = stats.poisson.cdf(np.arange(200)[:, None], np.exp(level + variance**0.5 * Z)) @ stats.norm.pdf(Z) * 0.02
    np.testing.assert_allclose(latent["mean"].iloc[40:], mean, rtol=1e-3)
    np.testing.assert_allclose(latent["upper"].iloc[40:], (below < 0.975).sum(), atol=len(groups) - 1)
    np.testing.assert_allclose(fit.predict("abundance")["estimate"].iloc[40:], mean, rtol=1e-6)
    assert fit.total()["estimate"].item() == pytest.approx(latent["mean"].sum())

    # Sites of one region covary, so their total is less certain than that of as many separate sites.
    unsurveyed = 20 * (mean + mean**2 * np.expm1(variance)) + 4 * 20 * mean**2 * np.expm1(variances.get("region", 0))
    assert unsurveyed * 0.97 < state_of(fit).latent.total_variance(state_of(fit).centre()) < unsurveyed * 1.03 + 40
    rng = np.random.default_rng(0)
    drawn = np.array([state_of(fit).latent.draw(state_of(fit).centre(), rng).n[40:].sum() for _ in range(300)])
    assert drawn.mean() == pytest.approx(20 * mean, abs=4 * (unsurveyed / 300) ** 0.5)
    assert drawn.std() == pytest.approx(unsurveyed**0.5, rel=0.25)


def test_one_prediction_mixes_known_and_new_groups():
    fit = nm.fit(*partly_surveyed("~ (1|region)", region=0.7), quadrature=1)
    level, error, sd = fit.coef.iloc[0], fit.se.iloc[0], fit.variance_components()["estimate"].item()
    found = fit.predict("abundance", {"region": ["2", "far", None]})
    pd.testing.assert_series_equal(found.iloc[0], fit.predict("abundance", {"region": [2]}).iloc[0])
    mean, reach = np.exp(level + sd**2 / 2), stats.norm.ppf(0.975) * np.hypot(error, sd)
    new = [mean, mean * np.sqrt(np.expm1(sd**2) + error**2), np.exp(level - reach), np.exp(level + reach)]
    np.testing.assert_allclose(found.iloc[1:], [new, new], rtol=1e-6)


def test_a_posterior_draws_the_unknown_effects():
    from nmix_jax.inference.results.posterior import Chains

    fit = nm.fit(*partly_surveyed("~ (1|region)", region=0.7), quadrature=1)
    level, sd = fit.coef.iloc[0], fit.variance_components()["estimate"].item()
    still = Draws(*(part.repeat(1000, 0) for part in state_of(fit).centre()))
    posterior = nm.Posterior(state_of(fit).problem, Chains(still, (1, 1000), {}, np.ones(3), np.ones(3), {}, ()))
    found = posterior.predict("abundance", {"region": [2, 99]})
    assert found["se"].iloc[0] == pytest.approx(0, abs=1e-9)
    want = np.exp(level + np.array([sd**2 / 2, -1.96 * sd, 1.96 * sd]))
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].iloc[1], want, rtol=0.02)
    assert posterior.latent()["mean"].iloc[40:].mean() == pytest.approx(want[0], rel=0.06)


def test_a_bootstrap_moves_shared_effects_against_the_intercept():
    model, survey = partly_surveyed("~ (1|region)", region=1.0)
    frame = survey.to_frame().assign(region=lambda table: table["site"] % 5)
    survey = nm.simulate(model, frame, {"abundance": 2.0, "detection": 1.4}, sd={"abundance|region": 1.0}, seed=4)
    fit = nm.fit(model, survey, fixed={"detection": 0.8}, quadrature=1)
    assert nm.bootstrap(fit, 40, seed=1).total()["se"].item() == pytest.approx(fit.total()["se"].item(), rel=0.35)


def test_an_unsurveyed_site_is_drawn_from_the_model_whatever_its_range():
    counts = np.array([[[1], [2], [1]], [[0], [1], [2]], [[np.nan]] * 3])
    model = nm.Open(dynamics="trend")
    design = model.design(nm.Survey.from_arrays(counts))
    latent, _ = latent_at(model, design, {"abundance": 0.0, "growth": 0.0, "detection": 0.0})
    at, rng = draw_of(design, {"abundance": np.log(4), "growth": np.log(5), "detection": 3.0}), np.random.default_rng(0)
    latent.cover(at)
    draws = np.array([latent.draw(at, rng).n[2] for _ in range(200)])
    assert latent.blocks[-1].likelihood.largest_n < 100
    assert (np.abs(draws.mean(0) - [4, 20, 100]) < 4 * stats.sem(draws)).all()
