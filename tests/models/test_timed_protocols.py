"""Distance-removal, times to detection and what distance sampling derives, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import nmix_jax as nm
from nmix_jax.cli.main import main

RNG = np.random.default_rng(1)
BREAKS, TIMES = [0, 30, 60, 100], [3, 2, 5]
MODEL = nm.Closed(observation=nm.DistanceRemoval(BREAKS, TIMES))
COEF = {"abundance": [2.5], "detection": [4.0], "removal": [-1.3]}
BANDS = -np.diff(2 * np.exp(8 - 0.5 * np.square(BREAKS) / np.exp(8))) / 100**2
INTERVALS = -np.diff(special.expit(1.3) ** np.cumsum([0, *TIMES]))
TABLE = RNG.poisson(np.exp(2.5) * np.outer(INTERVALS, BANDS), (60, 3, 3))
BY_BAND = RNG.poisson([5, 4, 2], (60, 1, 3))
MARGINS = [f"{kind} {number}" for kind in ("band", "interval") for number in (1, 2, 3)]


def margins_of(table):
    return nm.Survey.from_arrays(np.hstack([table.sum(1), table.sum(2)])[:, None], categories=MARGINS)


def test_a_cell_is_an_interval_times_a_band_even_after_a_lost_interval(x64):
    table = TABLE.astype(float)
    table[0, 1] = table[1, 0, 2] = np.nan
    expected = np.nansum(stats.poisson.logpmf(table, np.exp(2.5) * np.outer(INTERVALS, BANDS)), (1, 2))
    frame = (
        nm.Survey.from_arrays(table, categories=[1, 2, 3]).to_frame().assign(minutes=np.tile(np.repeat(TIMES, 3), 60))
    )
    by_column = nm.Closed(observation=nm.DistanceRemoval(BREAKS, "minutes"))
    for model in (MODEL, by_column):
        assert_allclose(nm.log_likelihood(model, nm.Survey.from_long(frame))(COEF), expected)
    with pytest.raises(nm.InputError, match="has no length in 'minutes'"):
        nm.fit(by_column, nm.Survey.from_long(frame.drop([3, 4, 5])))


def test_the_margins_are_two_multinomials_and_give_the_tables_estimates(x64):
    found = TABLE.sum((1, 2))
    expected = stats.poisson.logpmf(found, np.exp(2.5) * BANDS.sum() * INTERVALS.sum())
    for margin, chances in ((TABLE.sum(1), BANDS), (TABLE.sum(2), INTERVALS)):
        expected += stats.multinomial.logpmf(margin, found, chances / chances.sum())
    assert_allclose(nm.log_likelihood(MODEL, margins_of(TABLE))(COEF), expected)
    full, margins = (nm.fit(MODEL, s) for s in (nm.Survey.from_arrays(TABLE, categories=[1, 2, 3]), margins_of(TABLE)))
    assert_allclose(margins.summary(), full.summary(), 1e-5, 1e-12)
    assert_allclose(margins.total(), full.total(), 1e-5)
    assert_allclose(full.predict("detection_probability")["estimate"], found.mean() / np.exp(full.coef.iloc[0]), 1e-5)
    drawn = nm.simulate(MODEL, margins_of(np.zeros((4000, 3, 3))), COEF, seed=1).counts.reshape(-1, 2, 3)
    assert (drawn[:, 0].sum(1) == drawn[:, 1].sum(1)).all()
    assert_allclose(drawn.mean(0), np.exp(2.5) * np.array([BANDS * INTERVALS.sum(), INTERVALS * BANDS.sum()]), 0.06)
    with pytest.raises(nm.InputError, match="different totals"):
        nm.fit(MODEL, margins_of(TABLE).with_counts(margins_of(TABLE).counts + np.eye(360)[0]))


def test_availability_follows_each_counts_duration(x64):
    rng = np.random.default_rng(2)
    minutes = rng.integers(2, 11, 60)
    survey = nm.Survey.from_arrays(TABLE[:, :1], categories=[1, 2, 3], site_covariates={"minutes": minutes})
    means = np.exp(2.5) * np.outer(1 - special.expit(1.3) ** minutes, BANDS)
    loglik = nm.log_likelihood(nm.Closed(observation=nm.DistanceRemoval(BREAKS, "minutes")), survey)
    assert_allclose(loglik(COEF), stats.poisson.logpmf(TABLE[:, 0], means).sum(1))


WEIBULL = nm.Closed(observation=nm.TimeToDetection(duration=5, distribution="weibull"))
TRUTH = {"abundance": [0.7], "detection": [-1.8], "shape": [0.4]}
PLAN = pd.DataFrame(np.ndindex(60, 3), columns=["site", "visit"])


def test_a_weibull_time_is_the_least_of_n(x64):
    survey = nm.simulate(WEIBULL, PLAN, TRUTH, seed=1)
    one = stats.weibull_min(np.exp(0.4), scale=np.exp(1.8))
    times = survey.to_frame()["time"].to_numpy().reshape(60, 3)
    n = np.arange(40)[:, None, None]
    given_n = np.where(np.isnan(times), one.sf(5) ** n, n * one.pdf(times) * one.sf(times) ** (n - 1.0)).prod(2)
    expected = np.log(stats.poisson.pmf(n.ravel(), np.exp(0.7)) @ given_n)
    assert_allclose(nm.log_likelihood(WEIBULL, survey)(TRUTH), expected)
    many = nm.simulate(WEIBULL, pd.DataFrame({"site": range(4000)}), TRUTH, seed=1).to_frame()["time"].dropna()
    assert (
        stats.kstest(many, lambda t: np.expm1(-np.exp(0.7) * one.cdf(t)) / np.expm1(-np.exp(0.7) * one.cdf(5))).pvalue
        > 0.01
    )


def test_a_bootstrap_draws_the_times_anew():
    fit = nm.fit(WEIBULL, nm.simulate(WEIBULL, PLAN, TRUTH, seed=1))
    assert not np.isin(fit.simulate(seed=1).to_frame()["time"].dropna(), fit.survey.to_frame()["time"]).any()
    seconds = nm.Survey.from_long(fit.survey.to_frame().assign(time=lambda table: table["time"] / 2))
    with pytest.raises(nm.InputError, match="different values of 'time'"):
        nm.compare([fit, nm.fit(WEIBULL, seconds)])
    replicates = nm.bootstrap(fit, 40, seed=1).coef["shape"].to_numpy()
    assert replicates.std() == pytest.approx(fit.se["shape"].item(), rel=0.35)


@pytest.mark.parametrize(
    ("count", "time", "message"),
    [(1, 5.1, "beyond the visit's duration"), (1, np.nan, "no time"), (0, 2, "yet a time"), (2, 1, "above 1")],
)
def test_impossible_times_are_refused(count, time, message):
    table = pd.DataFrame({"site": [1, 2, 3], "count": [1, 0, count], "time": [1, 5, time]})
    with pytest.raises(nm.InputError, match=f"site 3.*{message}"):
        nm.fit(WEIBULL, nm.Survey.from_long(table))


@pytest.mark.parametrize(("transect", "power"), [("line", 1), ("point", 2)])
def test_effective_distance_and_detection_probability_are_integrals_of_the_key(transect, power):
    survey = nm.Survey.from_arrays(BY_BAND, categories=[1, 2, 3])
    fit = nm.fit(nm.Closed(observation=nm.Distance(BREAKS, transect)), survey)

    def found(sigma):
        return integrate.quad(lambda x: power * x ** (power - 1) * np.exp(-0.5 * (x / sigma) ** 2), 0, 100)[0]

    sigma = fit.predict("detection").iloc[0]
    slope = (found(sigma["estimate"] + 1e-3) - found(sigma["estimate"] - 1e-3)) / 2e-3
    expected = np.array([found(sigma["estimate"]), slope * sigma["se"]]) / 100**power
    assert_allclose(fit.predict("detection_probability")[["estimate", "se"]].iloc[0], expected, 1e-5)
    assert_allclose(fit.predict("effective_distance")["estimate"], found(sigma["estimate"]) ** (1 / power))


def test_the_same_counts_from_part_of_a_plot_are_a_higher_density():
    survey = nm.Survey.from_arrays(BY_BAND, categories=[1, 2, 3], site_covariates={"arc": np.full(60, 0.25)})

    def density(*arguments, **options):
        fit = nm.fit(nm.Closed(observation=nm.Distance(BREAKS, *arguments, **options)), survey)
        return fit.predict("density")["estimate"].iloc[0]

    assert density(fraction="arc") == pytest.approx(4 * density())
    assert density("line", length=200, fraction=0.5) == pytest.approx(2 * density("line", length=200))


def test_groups_become_animals_with_or_without_size_bias():
    """Groups have 3 animals on average, and the larger are seen from further."""
    rng = np.random.default_rng(2)
    groups = pd.DataFrame({"site": rng.integers(60, size=6000), "size": 1 + rng.poisson(2, 6000)})
    groups["distance"] = rng.uniform(0, 100, 6000)
    seen = groups[rng.random(6000) < np.exp(-0.5 * (groups["distance"] / (20 + 8 * groups["size"])) ** 2)]
    breaks = range(0, 101, 20)
    survey = nm.bin_distances(seen, pd.DataFrame({"site": range(60)}), breaks, group_size="size")
    fit = nm.fit(nm.Closed(observation=nm.Distance(breaks, "line")), survey)
    with pytest.warns(nm.FitWarning, match="size_bias=True"):
        plain = nm.animals(fit).iloc[0]
    assert plain["estimate"] == pytest.approx(fit.total()["estimate"].item() * seen["size"].mean())
    assert plain["size_se"] == pytest.approx(seen["size"].sem(), rel=0.25)
    corrected = nm.animals(fit, size_bias=True).iloc[0]
    assert abs(corrected["group_size"] - 3) < 2 * corrected["size_se"] < plain["group_size"] - 3
    assert corrected["estimate"] == pytest.approx(fit.total()["estimate"].item() * corrected["group_size"])


def test_each_season_has_its_own_group_size():
    rng = np.random.default_rng(2)
    visits = pd.DataFrame(np.ndindex(40, 2), columns=["site", "season"])
    seen = visits.sample(400, replace=True, random_state=1).assign(distance=np.abs(rng.normal(0, 40, 400)))
    survey = nm.bin_distances(seen.assign(size=2 + 8 * seen["season"]), visits, BREAKS, group_size="size")
    fit = nm.fit(nm.Open(dynamics="independent", observation=nm.Distance(BREAKS, "line")), survey)
    assert_allclose(nm.animals(fit)["estimate"], fit.total()["estimate"] * [2, 10])


@pytest.mark.parametrize("survey", [nm.Survey.from_arrays(TABLE, categories=[1, 2, 3]), margins_of(TABLE)])
def test_the_command_fits_either_layout(survey, tmp_path, capsys):
    survey.to_frame().to_csv(tmp_path / "points.csv", index=False)
    main(["fit", str(tmp_path / "points.csv"), "--breaks", "0,30,60,100", "--times", "3,2,5", "--json"])
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(nm.fit(MODEL, survey).loglik)
