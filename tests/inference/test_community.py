"""Communities, against separate fits, sites stacked by hand, and sums over a grid of each species' effects."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.cli.main import main
from nmix_jax.inference.results.result import state_of

RNG = np.random.default_rng(3)
SITES = 40
NAMES = ["crow", "dove", "jay", "lark", "owl", "rail"]
TRAITS = pd.DataFrame({"species": NAMES, "mass": [2.0, 1.5, 1.0, -1.0, 0.5, 0.0]})
ELEV = RNG.normal(size=SITES)
N = RNG.poisson(np.exp(np.array([1.5, 1.0, 0.5, 1.2, -2.0, -30]) + np.outer(ELEV, [0.6, 0.4, 0.1, -0.5, 0.2, 0])))
COUNTS = RNG.binomial(N[:, :, None].repeat(3, 2), np.array([0.7, 0.4, 0.6, 0.5, 0.1, 0.5])[:, None])
TABLE = pd.DataFrame(np.ndindex(SITES, 3), columns=["site", "visit"]).assign(
    elev=ELEV.repeat(3),
    x=lambda table: table["site"] % 7,
    y=lambda table: table["site"] // 7,
    **{name: COUNTS[:, at].ravel() for at, name in enumerate(NAMES)},
)
SURVEY = nm.Survey.from_long(TABLE, species=NAMES).with_traits(TRAITS)
MODEL = nm.Closed("~ elev * mass + (1 + elev || species)", "~ (1 | species)")
pytestmark = pytest.mark.filterwarnings("ignore:.*(species|so uncertain):nmix_jax.FitWarning")


@pytest.fixture(scope="module")
def fit():
    return nm.fit(MODEL, SURVEY)


def test_a_community_is_its_species_stacked_as_sites(fit):
    frame = SURVEY.to_frame()
    by_hand = nm.fit(MODEL, nm.Survey.from_long(frame.assign(site=np.arange(len(frame)) // 3)))
    assert fit.loglik == pytest.approx(by_hand.loglik, abs=1e-7)
    assert_allclose(fit.latent(), by_hand.latent(), atol=1e-5)
    assert (fit.n_sites, by_hand.n_sites) == (SITES, SITES * len(NAMES))
    assert fit.latent().index.names == ["site", "species"]
    assert_allclose(fit.total()["estimate"], fit.latent()["mean"].groupby("species").sum()[NAMES])
    assert_allclose(fit.total(pooled=True)[["estimate", "sites"]].iloc[0], [fit.latent()["mean"].sum(), SITES])


def test_one_species_is_the_single_species_fit():
    one = nm.fit(nm.Closed("~ elev + (elev | species)", "~ (1|species)"), nm.Survey.from_long(TABLE, species=["crow"]))
    alone = nm.fit(nm.Closed("~ elev"), nm.Survey.from_long(TABLE, count="crow"))
    assert (one.loglik, one.aicc) == (alone.loglik, alone.aicc)
    assert_frame_equal(one.summary(), alone.summary())
    assert_allclose(one.total(), alone.total())
    assert_allclose(one.species_coef()[["estimate", "se"]], alone.summary()[["estimate", "se"]])


def test_fixed_effects_of_species_are_separate_fits():
    both = nm.fit(nm.Closed("~ species * elev", "~ 0 + species"), nm.Survey.from_long(TABLE, species=NAMES[:2]))
    for name in NAMES[:2]:
        alone = nm.fit(nm.Closed("~ elev"), nm.Survey.from_long(TABLE, count=name))
        assert_allclose(both.species_coef().loc[name], alone.summary()[["estimate", "se", "lower", "upper"]], 1e-4)
        assert_allclose(both.total().loc[name], alone.total().iloc[0], 1e-3)


def test_a_species_own_slope_includes_its_trait_and_its_effect(fit):
    coef = fit.coef["abundance"]
    effects = fit.effects().loc["abundance|species", "estimate"].unstack()["elev"][NAMES].to_numpy()
    own = fit.species_coef().xs(("abundance", "elev"), level=("parameter", "term"))
    assert_allclose(own["estimate"], coef["elev"] + coef["elev:mass"] * TRAITS["mass"] + effects)
    at_zero = fit.predict("abundance", {"elev": [0]}).loc[0]
    intercepts = fit.species_coef().xs(("abundance", "(Intercept)"), level=("parameter", "term"))
    assert_allclose(np.log(at_zero[["estimate", "lower", "upper"]]), intercepts[["estimate", "lower", "upper"]])


def test_a_species_abundance_and_detection_are_uncertain_together():
    """Against the exact posterior of the dove's two effects, on a grid, given the community's parameters."""
    fit = nm.fit(nm.Closed("~ (1|species)", "~ (1|species)"), nm.Survey.from_long(TABLE, species=NAMES[:5]))
    centre = fit.species_coef().loc["dove", "estimate"].to_numpy()
    grid = centre + np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), -1).reshape(-1, 2)
    n = np.arange(40)[:, None, None]
    given_n = stats.binom.logpmf(COUNTS[:, 1, :, None], n[..., None], special.expit(grid[:, 1])).sum(2)
    loglik = special.logsumexp(given_n + stats.poisson.logpmf(n, np.exp(grid[:, 0])), 0).sum(0)
    prior = stats.norm.logpdf(grid, fit.coef.to_numpy(), fit.variance_components()["estimate"].to_numpy()).sum(1)
    exact = np.cov(grid.T, aweights=special.softmax(loglik + prior), ddof=0)
    probes = state_of(fit).uncertainty.probes()[:, [1, 6]]
    assert exact[0, 1] / np.sqrt(exact[0, 0] * exact[1, 1]) < -0.5
    assert_allclose(probes.T @ probes, exact, rtol=0.2)
    both = np.eye(10)[[1]] + np.eye(10)[[6]]
    assert state_of(fit).uncertainty.variance(both) == pytest.approx(np.square(probes.sum(1)).sum())


def test_species_that_rest_on_the_others_are_named(fit):
    assert fit.evidence().to_dict() == {**dict.fromkeys(NAMES, "own counts"), "owl": "borrowed", "rail": "never seen"}
    assert any("never seen: 'rail'" in doubt for doubt in fit.warnings)
    assert any("determine abundance: 'owl'" in doubt for doubt in fit.warnings)


def test_new_rows_are_predicted_for_each_species_with_its_traits(fit):
    grid = pd.DataFrame({"elev": [-1, 0, 0.5, np.nan], "side": list("llrr")})
    each = fit.predict("abundance", grid)
    assert_allclose(each.loc[(2, "jay")], fit.predict("abundance", {"elev": 0.5, "species": "jay", "mass": 1}).iloc[0])
    with pytest.warns(nm.FitWarning, match="Left out 1 of the 4 rows"):
        totals = fit.total(grid, by="side")
    assert_allclose(totals.loc[("dove", "l"), "estimate"], each.loc[([0, 1], "dove"), "estimate"].sum())
    pooled = fit.total(grid[:3], pooled=True).iloc[0]
    assert_allclose(pooled[["estimate", "sites"]], [each["estimate"].sum(), 3])


def test_a_region_can_be_totalled_by_a_trait_that_no_formula_reads():
    guilds = pd.DataFrame({"species": NAMES, "guild": list("aabbbc")})
    fit = nm.fit(MODEL, SURVEY.with_traits(guilds))
    grid = pd.DataFrame({"elev": [-1, 0, 0.5]})
    each = fit.total(grid)["estimate"].groupby(guilds["guild"].to_numpy()).sum()
    assert_allclose(fit.total(grid, by="guild", pooled=True)["estimate"], each)


def test_diversity_is_that_of_the_draws_of_n(fit):
    n = fit.latent_draws(60, seed=1).to_numpy().reshape(60, SITES, -1)
    table = nm.diversity(fit, draws=60, seed=1)
    shares = n / np.maximum(n.sum(2, keepdims=True), 1)
    assert_allclose(table.loc["richness", "estimate"], (n > 0).sum(2).mean(0))
    assert_allclose(table.loc["shannon", "estimate"], np.nan_to_num(stats.entropy(n, axis=2)).mean(0))
    assert_allclose(table.loc["simpson", "estimate"], (shares * (1 - shares)).sum(2).mean(0))
    assert (table.loc["richness", "lower"] >= COUNTS.any(2).sum(1)).all()


def test_simulations_keep_the_species_and_checks_are_by_species(fit):
    totals = np.mean([fit.simulate(seed=seed).counts.reshape(SITES, -1, 3).sum((0, 2)) for seed in range(20)], 0)
    assert_allclose(totals[:4], COUNTS.sum((0, 2))[:4], rtol=0.1)
    check = nm.goodness_of_fit(fit, replicates=2, coordinates=("x", "y"), seed=1)
    assert list(check.species.index) == NAMES
    assert check.tests.loc["chi-square", "statistic"] == pytest.approx((fit.residuals() ** 2 / fit.fitted()).sum())
    assert nm.posterior_check(fit, draws=5, seed=1).loc[("jay", "mean count"), "observed"] == COUNTS[:, 2].mean()


def test_resampling_takes_whole_sites():
    """With fixed effects of species and the same seed, each species is resampled as it would be alone."""
    both = nm.fit(nm.Closed("~ 0 + species", "~ 0 + species"), nm.Survey.from_long(TABLE, species=NAMES[:2]))
    alone = [nm.fit(nm.Closed(), nm.Survey.from_long(TABLE, count=name)) for name in NAMES[:2]]
    replicates = [nm.bootstrap(own, 3, method="sites", seed=1).coef.to_numpy() for own in (both, alone[1])]
    assert_allclose(replicates[0][:, [1, 3]], replicates[1], atol=1e-5)
    scores = [nm.cross_validate(own, folds=2, seed=1)["deviance"].item() for own in (both, *alone)]
    assert scores[0] == pytest.approx(scores[1] + scores[2], rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [nm.Open(dynamics="trend"), nm.Open(dynamics="independent", mixture="zip"), nm.TemporaryEmigration()],
    ids=["trend", "independent", "emigration"],
)
@pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")
def test_other_processes_give_each_species_its_own_answer(model):
    table = pd.DataFrame(np.ndindex(30, 3, 2), columns=["site", "season", "visit"])
    coef = {name: [{"abundance": 1.2, "zero_inflation": -1, "growth": 0}.get(name, 0.7)] for name in model.formulas}
    table = table.assign(
        a=nm.simulate(model, table, coef, seed=1).counts, b=nm.simulate(model, table, coef, seed=2).counts
    )
    separate = model.replace(**dict.fromkeys(model.formulas, "~ 0 + species"))
    both = nm.fit(separate, nm.Survey.from_long(table, species=["a", "b"]))
    alone = nm.fit(model, nm.Survey.from_long(table, count="b"))
    assert_allclose(both.latent().xs("b", level="species")["mean"], alone.latent()["mean"], 1e-4, 1e-6)
    assert_allclose(both.total().loc[["b"]], alone.total(), 2e-3)
    if isinstance(model, nm.Open):
        for analysis in (nm.growth_rates, nm.forecast):
            assert_allclose(
                analysis(both, draws=200, seed=1).loc["b", "estimate"], analysis(alone, seed=1)["estimate"], 0.1
            )
        new = pd.DataFrame(index=["here"])
        assert_allclose(nm.expected_abundance(both, new).loc["here", "b"], nm.expected_abundance(alone, new), 1e-3)
        assert nm.plot.trajectory(both, species="b", ax=Figure().subplots()).get_title("left") == "b"


def test_a_posterior_knows_the_species_too(fit):
    with pytest.warns(nm.FitWarning):
        posterior = nm.sample(MODEL, SURVEY, chains=1, draws=150, warmup=150, seed=1)
    # The fit is no check on the slopes: it puts their SD at 0, and so pools them far more.
    draws = posterior.to_arviz()["posterior"]
    shared, by_mass = (draws["abundance"].sel(abundance_term=term).to_numpy().T for term in ("elev", "elev:mass"))
    slopes = shared + by_mass * TRAITS["mass"].to_numpy() + draws["abundance|species"].to_numpy()[0, :, :, 1]
    own = posterior.species_coef().xs("elev", level="term")
    assert_allclose(own["estimate"], slopes.mean(0))
    assert (np.abs(own["estimate"][:4] - [0.6, 0.4, 0.1, -0.5]) < 3 * own["se"][:4]).all()
    assert_allclose(posterior.total()["estimate"][:4], fit.total()["estimate"][:4], rtol=0.2)
    assert posterior.to_arviz()["log_likelihood"]["counts"].shape == (1, 150, SITES)


def test_the_caterpillar_shows_each_interval_in_order(fit):
    ax = nm.plot.caterpillar(fit, "abundance", "elev", ax=Figure().subplots())
    own = fit.species_coef().xs(("abundance", "elev"), level=(1, 2)).sort_values("estimate")
    dots = np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
    assert [label.get_text() for label in ax.get_xticklabels()] == list(own.index)
    assert_allclose(dots[np.argsort(dots[:, 0]), 1], own["estimate"])
    with pytest.raises(nm.InputError, match="one species at a time"):
        nm.plot.site_abundance(fit)


def test_the_command_saves_a_community_and_writes_its_tables(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("counts.csv", index=False)
    TRAITS.to_csv("traits.csv", index=False)
    TABLE[["x", "y", "elev"]].drop_duplicates().to_csv("grid.csv", index=False)
    formulas = [f"--{name}={text}" for name, text in MODEL.formulas.items()]
    main(["fit", "counts.csv", "--species", "crow:rail", "--traits", "traits.csv", *formulas, "--save", "fit.nmix"])
    capsys.readouterr()
    outputs = ["--species-coef", "own.csv", "--map", "map.png", "--map-species", "jay", "--grid", "grid.csv"]
    main(["show", "fit.nmix", "--total", "--json", *outputs])
    printed = json.loads(capsys.readouterr().out)
    assert_allclose([row["estimate"] for row in printed["total"]], fit.total()["estimate"], 1e-6)
    assert_allclose(pd.read_csv("own.csv")["se"], fit.species_coef()["se"], 1e-5)
    assert printed["evidence"]["rail"] == "never seen"
    assert_frame_equal(nm.load("fit.nmix").survey.to_frame(), SURVEY.to_frame(), check_dtype=False)


def test_the_report_has_a_total_for_each_species(tmp_path):
    fit = nm.fit(nm.Closed("~ 0 + species", "~ 0 + species"), nm.Survey.from_long(TABLE, species=NAMES[:2]))
    nm.report(fit, tmp_path / "page.html", replicates=0)
    page = (tmp_path / "page.html").read_text()
    assert "2 species at 40 sites" in page
    assert "The community" in page
    assert "not shown" not in page


def test_a_named_species_keeps_the_effect_of_its_family():
    survey = SURVEY.with_traits(pd.DataFrame({"species": NAMES, "family": list("aabbcc")}))
    fit = nm.fit(nm.Closed("~ elev + (1 | family)"), survey)
    expected = np.repeat(fit.coef.iloc[0] + fit.effects()["estimate"].to_numpy(), 2)
    assert_allclose(np.log(fit.predict("abundance", {"elev": 0, "species": NAMES})["estimate"]), expected)
    assert_allclose(fit.species_coef().xs("(Intercept)", level="term")["estimate"], expected)
    counted = fit.simulate(seed=1).to_frame().groupby("species", observed=True)["count"].sum()
    assert counted[:2].sum() == pytest.approx(COUNTS[:, :2].sum(), rel=0.25)


def test_a_plan_is_matched_to_the_fitted_species_by_name(fit):
    plan = pd.DataFrame({"site": np.arange(600) // 3, "species": ["zebra", "rail", "crow"] * 200})
    plan["elev"] = plan["site"] % 2 * 0.01
    plan = nm.Survey.from_long(plan.assign(count=0, mass=[0.0, 0.0, 2.0] * 200), species="species")
    at = {"elev": 0, "species": ["crow", "rail"]}
    expected = fit.predict("abundance", at)["estimate"] * fit.predict("detection", at)["estimate"]
    for seed in range(3):
        means = nm.simulate(fit, plan, seed=seed).to_frame().groupby("species", observed=True)["count"].mean()
        assert_allclose(means[["crow", "rail"]], expected, 0.1, 0.03)


def test_a_species_with_no_rows_at_a_site_is_as_one_with_empty_counts():
    frame = SURVEY.to_frame()
    lost = (frame["species"] == "crow") & (frame["site"] < 15)
    tables = frame[~lost], frame.assign(count=frame["count"].mask(lost))
    absent, empty = (nm.fit(MODEL, nm.Survey.from_long(table, species="species")).total() for table in tables)
    assert_allclose(absent, empty, 1e-5)


def test_a_species_that_lacks_a_trait_is_not_called_unseen():
    survey = nm.Survey.from_long(TABLE, species=NAMES).with_traits(
        TRAITS.assign(mass=TRAITS["mass"].replace(2, np.nan))
    )
    with pytest.warns(nm.FitWarning) as caught:
        fit = nm.fit(MODEL, survey)
    assert any("No count was used of 1 of the 6 species: crow" in str(w.message).replace("'", "") for w in caught)
    assert fit.evidence()["crow"] == "not fitted"
    with pytest.warns(nm.FitWarning, match="pooled total is too low.*crow"):
        fit.total(pooled=True)


def test_an_unseen_species_with_fixed_effects_leaves_the_others_their_totals():
    with pytest.warns(nm.FitWarning):
        total = nm.fit(
            nm.Closed("~ species", "~ species"), nm.Survey.from_long(TABLE, species=["crow", "rail"])
        ).total()
    assert np.isinf(total.loc["rail", "se"])
    assert_allclose(total.loc[["crow"]], nm.fit(nm.Closed(), nm.Survey.from_long(TABLE, count="crow")).total(), 1e-3)


def test_an_uncorrelated_slope_far_from_its_origin_draws_a_warning():
    survey = nm.Survey.from_long(TABLE.assign(year=TABLE["x"] + 2000), species=NAMES[:3])
    with pytest.warns(nm.FitWarning) as caught:
        nm.fit(nm.Closed("~ year + (1 + year || species)"), survey)
    assert any("scale(year)" in str(w.message) for w in caught)
