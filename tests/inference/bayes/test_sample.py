"""Posteriors against integration on a grid."""

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.inference.bayes import nuts, routes
from nmix_jax.inference.bayes.choose_priors import choose_priors
from nmix_jax.inference.bayes.convergence import mixing
from nmix_jax.inference.objective.joined import Coverage
from nmix_jax.inference.objective.problem import Problem
from tests import direct, direct_open

COUNTS = direct.poisson_counts(1, sites=25)
SURVEY = nm.Survey.from_arrays(COUNTS, sites=[f"pond {i}" for i in range(25)])
PRIORS = {"abundance": dist.Normal(1, 1), "detection": {"(Intercept)": dist.Uniform(-1, 0.5)}}
OPTIONS = {"priors": PRIORS, "chains": 2, "draws": 1500, "seed": 1}


@pytest.fixture(scope="module")
def posterior():
    return nm.sample(nm.Closed(), SURVEY, **OPTIONS)


@pytest.fixture(scope="module")
def grid():
    """The two coefficients, their posterior weights, and each site's posterior of N."""
    level, logit = (x.ravel() for x in np.meshgrid(np.linspace(0.5, 2.6, 43), np.arange(-0.975, 0.5, 0.05)))
    joint = np.array(
        [direct.log_joint(COUNTS, {"abundance": a, "detection": b}, 50) for a, b in zip(level, logit, strict=True)]
    )
    weights = special.softmax(special.logsumexp(joint, 2).sum(1) + stats.norm.logpdf(level, 1, 1))
    return np.array([level, logit]), weights, np.einsum("g,gsn->sn", weights, special.softmax(joint, 2))


def test_moments_equal_the_grids(posterior, grid):
    values, weights, _ = grid
    mean, table = values @ weights, posterior.summary()
    sd = np.sqrt(values**2 @ weights - mean**2)
    assert (np.abs(posterior.coef - mean) < 4 * sd / np.sqrt(table["ess"])).all()
    np.testing.assert_allclose(posterior.se, sd, rtol=0.1)
    assert posterior.predict("abundance")["estimate"].iloc[0] == pytest.approx(np.exp(values[0]) @ weights, rel=0.03)
    assert "Uniform(-1, 0.5)" in repr(posterior)


def test_abundance_equals_the_grids(posterior, grid):
    means, total = grid[2] @ np.arange(51), posterior.total().iloc[0]
    np.testing.assert_allclose(posterior.latent()["mean"], means, atol=0.3)
    assert total["estimate"] == pytest.approx(means.sum(), abs=0.15 * total["se"])
    assert (posterior.latent()["lower"] >= COUNTS.max(1)).all()


def test_the_variational_approximation_is_close(posterior):
    rough = nm.sample(nm.Closed(), SURVEY, **OPTIONS, method="variational")
    assert (np.abs(rough.coef - posterior.coef) < 0.25 * posterior.se).all()
    np.testing.assert_allclose(rough.se, posterior.se, rtol=0.2)


def test_a_killed_run_resumes_with_the_same_draws(posterior, tmp_path, monkeypatch):
    path, advance, steps = tmp_path / "run.npz", nuts._advance, []

    def counting(*arguments):
        steps.append(arguments[-1])
        if 1000 < sum(steps) < 1200:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(nuts, "_advance", counting)
    with pytest.raises(KeyboardInterrupt):
        nm.sample(nm.Closed(), SURVEY, **OPTIONS, checkpoint=path)
    steps[:] = [2000]
    assert nm.sample(nm.Closed(), SURVEY, **OPTIONS, checkpoint=path).draws.equals(posterior.draws)
    assert sum(steps[1:]) < 2 * 1900 - 700
    with pytest.raises(nm.InputError, match="other data, model, settings or seed"):
        nm.sample(nm.Closed(), SURVEY, **OPTIONS | {"seed": 2}, checkpoint=path)


def test_short_chains_warn_and_keep_their_draws():
    with pytest.warns(nm.FitWarning) as caught:
        short = nm.sample(nm.Closed(), SURVEY, **OPTIONS | {"draws": 30})
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert short.draws.shape == (60, 2)


def test_arviz_gets_labels_and_pointwise_likelihoods(posterior):
    data, (level, logit) = posterior.to_arviz(predictive=True), posterior.draws.loc[(1, 7)]
    wanted = direct.loglik(COUNTS, {"abundance": level, "detection": logit})
    np.testing.assert_allclose(data["log_likelihood"]["counts"].sel(chain=1, draw=7), wanted)
    assert data["log_likelihood"]["site"].values[3] == "pond 3"
    assert data["posterior_predictive"]["count"].shape == (2, 1500, 75)
    assert np.isfinite(arviz.loo(data).se)
    draws = posterior.draws.to_numpy().reshape(2, 1500, 2)
    np.testing.assert_allclose(mixing(draws)[1], [float(arviz.ess(draws[..., i])) for i in range(2)], rtol=0.03)


def test_predictive_checks_find_what_the_model_cannot_mimic(posterior):
    extra = {"ninth pond": lambda survey: float(np.array_equal(survey.counts[:27], COUNTS[:9].ravel()))}
    table = nm.posterior_check(posterior, statistics=extra, seed=1)
    assert table.loc["mean count", "observed"] == COUNTS.mean()
    assert 0.2 < table.loc["mean count", "p"] < 0.8
    assert table.loc["ninth pond", "p"] == 0
    narrow = {"abundance": dist.Normal(np.log(50), 0.01), "detection": dist.Normal(0, 0.01)}
    assert nm.prior_check(nm.Closed(), SURVEY, priors=narrow, seed=1).loc["mean count", "median"] == pytest.approx(
        25, rel=0.02
    )


def test_default_priors_scale_with_covariates_and_have_the_density_that_they_sample(x64):
    model, survey = nm.Closed("~ elev", "~ (1 + wind|site)"), nm.example_survey()
    prior, words = choose_priors(Problem.of(model, model.design(survey)), None)
    elev = survey.to_frame()["elev"]
    coefficients, numbers = prior.sample(20_000, np.random.default_rng(0))
    assert words["abundance", "elev"] == f"Normal(0, {2.5 / elev.std(ddof=0):.3g})"
    assert np.std(coefficients[:, 0] + elev.mean() * coefficients[:, 1]) == pytest.approx(2.5, rel=0.03)
    raw = np.linspace(-30, 30, 6001)
    weights = special.softmax(jax.vmap(lambda y: prior(y)[2])(np.pad(raw[:, None], [(0, 0), (5, 0)])))
    # LKJ(2) gives one correlation the variance 1/5.
    assert weights @ (raw**2 / (1 + raw**2)) == pytest.approx(0.2, abs=1e-4)
    assert np.mean(numbers[:, 2] ** 2 / (1 + numbers[:, 2] ** 2)) == pytest.approx(0.2, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*draws diverged")  # Six groups leave a funnel; the moments are the check.
def test_random_effects_equal_the_grids():
    counts = np.array([[0, 1, 0], [4, 6, 3], [2, 2, 1], [9, 7, 12], [1, 0, 3], [5, 3, 3]])
    priors = {"mean": dist.Normal(0, 2), "mean|site": dist.Exponential(1)}
    got = nm.sample(
        nm.GLMM("~ (1|site)"),
        nm.Survey.from_arrays(counts),
        priors=priors,
        chains=2,
        draws=3000,
        seed=1,
        target_accept=0.98,
    )
    level, sd, site = np.linspace(-3, 4, 71)[:, None], np.arange(0.025, 6, 0.05), np.linspace(-5, 4, 451)
    likelihoods = stats.poisson.pmf(counts[..., None], np.exp(site)).prod(1)
    weights = (
        (stats.norm.pdf(site, level[..., None], sd[:, None]) @ likelihoods.T).prod(-1)
        * stats.norm.pdf(level, 0, 2)
        * np.exp(-sd)
    )
    for values, row in ((level, got.summary().iloc[0]), (sd, got.variance_components().iloc[0])):
        assert abs(row["estimate"] - (weights * values).sum() / weights.sum()) < 4 * row["se"] / row["ess"] ** 0.5
    assert got.effects()["estimate"].idxmax()[1] == 4
    assert got.to_arviz()["posterior"]["mean|site"].shape == (2, 3000, 6, 1)


@pytest.mark.filterwarnings("ignore::nmix_jax.errors.FitWarning")
@pytest.mark.parametrize("options", [{}, {"priors": {"prevalence": dist.Normal(-2, 1)}, "method": "variational"}])
def test_a_likelihood_that_calls_lapack_is_sampled(options):
    model = nm.Epidemic(neighbours=np.eye(4, k=1) + np.eye(4, k=-1))
    plan = nm.Survey.from_arrays(np.zeros((4, 4, 3)), site_covariates={"population": [900, 1500, 1200, 700]})
    survey = nm.simulate(model, plan, {"prevalence": -2, "survival": 0, "transmission": -0.7, "detection": 0}, seed=1)
    fixed = {"survival": 0.5, "detection": 0.5}
    fit = nm.fit(model, survey, fixed=fixed)
    got = nm.sample(model, survey, fixed=fixed, chains=1, draws=300, warmup=100, seed=1, **options)
    for name in ("prevalence", "transmission"):
        assert (np.abs(got.coef[name] - fit.coef[name]) < 0.3 * fit.se[name]).all()


def test_the_range_of_n_is_checked_on_the_draws(monkeypatch):
    """One count of 2 and a vague prior: the posterior reaches far beyond the grid that suits its mode."""
    survey, fixed = direct_open.survey_of([[[np.nan], [2]]]), {"recruitment": 0, "survival": 0.5, "detection": 0.1}
    monkeypatch.setattr(routes, "_first_coverage", lambda problem, *_: Coverage(problem, problem.values(np.zeros(1))))
    got = nm.sample(
        nm.Open(), survey, fixed=fixed, priors={"abundance": dist.Normal(3, 1)}, chains=1, draws=3000, seed=1
    )
    level = np.linspace(-2, 8, 501)
    weights = special.softmax(stats.poisson.logpmf(2, 0.05 * np.exp(level)) + stats.norm.logpdf(level, 3, 1))
    row = got.summary().loc["abundance"].iloc[0]
    assert abs(row["estimate"] - weights @ level) < 4 * row["se"] / row["ess"] ** 0.5
    assert row["upper"] == pytest.approx(level[np.searchsorted(weights.cumsum(), 0.975)], abs=0.12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"abundanse": dist.Normal()}}, "abundance"),
        ({"priors": {"abundance": {"elev": dist.Normal()}}}, "elev"),
        ({"priors": {"abundance": 2.5}}, "numpyro distribution"),
        ({"priors": {"abundance": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"abundance": dist.Normal(np.zeros(3))}}, "shape"),
        ({"draws": 0}, "draws"),
        ({"method": "gibbs"}, "variational"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(nm.InputError, match=words):
        nm.sample(nm.Closed(), SURVEY, **options)


def test_an_abundance_that_only_the_default_priors_bound_is_told():
    """Counts that share nothing within a site have no finite maximum. A prior that the user gives is no fault."""
    survey = nm.Survey.from_arrays(np.random.default_rng(2).poisson(3.0, COUNTS.shape))
    options = {"chains": 1, "draws": 600, "seed": 1}
    with pytest.warns(nm.FitWarning) as caught:
        nm.sample(nm.Closed(), survey, **options)
    assert any("held down by the default priors" in str(warning.message) for warning in caught)
    assert not nm.sample(nm.Closed(), survey, priors={"detection": dist.Normal(-1, 0.2)}, **options).warnings
