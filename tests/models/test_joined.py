"""Several protocols in one model, against each protocol alone and against direct sums."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.cli.main import main

RNG = np.random.default_rng(1)
SITES = 60
Z = RNG.normal(size=SITES)
N = RNG.poisson(np.exp(1 + 0.4 * Z))
WIND = RNG.normal(size=(SITES, 2))
COUNTS = RNG.binomial(N[:, None], special.expit(0.3 - 0.5 * WIND))
HEARD = np.minimum(RNG.binomial(N[:, None], 0.2, (SITES, 3)), 1)
COUNTED = nm.Survey.from_arrays(COUNTS, site_covariates={"z": Z}, visit_covariates={"wind": WIND})
BOTH = nm.Survey.join({"counts": COUNTED, "recorder": nm.Survey.from_arrays(HEARD)}, same_sites=True)
MODEL = nm.Closed("~ z", {"counts": "~ wind"}, observation={"counts": "binomial", "recorder": "presence"})
NEAR = nm.Distance([0, 25, 50])
FAR = nm.Distance([0, 100])


@pytest.fixture(scope="module")
def fit():
    return nm.fit(MODEL, BOTH)


def test_rows_at_one_site_share_its_n(fit):
    level, slope, detection, wind, heard = fit.coef
    n = np.arange(60)[:, None, None]
    counts = stats.binom.logpmf(COUNTS, n, special.expit(detection + wind * WIND)).sum(2)
    recorder = stats.bernoulli.logpmf(HEARD, 1 - special.expit(-heard) ** n).sum(2)
    joint = counts + recorder + stats.poisson.logpmf(n[..., 0], np.exp(level + slope * Z))
    assert fit.loglik == pytest.approx(special.logsumexp(joint, 0).sum(), abs=1e-7)
    assert_allclose(fit.latent()["mean"], n.ravel() @ special.softmax(joint, 0), 1e-6)
    assert list(fit.coef.index.unique(0)) == ["abundance", "detection[counts]", "detection[recorder]"]
    assert set(fit.predict("detection[recorder]").index.get_level_values("protocol")) == {"recorder"}


@pytest.mark.parametrize(
    ("observation", "categories"), [("binomial", None), ("removal", None), ("histories", ["h01", "h10", "h11"])]
)
def test_a_mapping_of_one_protocol_is_that_protocol(observation, categories):
    rng = np.random.default_rng(2)
    counts = rng.multinomial(N, [0.4, 0.25, 0.15, 0.2])[:, :3]
    survey = nm.Survey.from_arrays(counts[:, None] if categories else counts, categories=categories)
    alone = nm.fit(nm.Closed(observation=observation), survey)
    mapped = nm.fit(nm.Closed(observation={"only": observation}), nm.Survey.join({"only": survey}))
    assert mapped.loglik == pytest.approx(alone.loglik, abs=1e-9)
    assert_frame_equal(mapped.summary(), alone.summary(), rtol=1e-6)
    assert nm.compare([alone, mapped])["delta"].max() < 1e-6
    np.testing.assert_array_equal(mapped.simulate(seed=1).counts, alone.simulate(seed=1).counts)


def test_passes_stay_one_sample_among_the_visits_of_another_protocol(x64):
    rng = np.random.default_rng(2)
    passes = rng.multinomial(N, [0.5, 0.25, 0.25])[:, :2]
    table = nm.Survey.from_arrays(np.column_stack([passes[:, 0], COUNTS[:, 0], passes[:, 1]])).to_frame()
    table["protocol"] = np.where(table["visit"] == 2, "counts", "nets")
    model = nm.Closed(observation={"nets": "removal", "counts": "binomial"})
    n = np.arange(60)[:, None]
    given_n = stats.binom.pmf(passes[:, 0], n, 0.5) * stats.binom.pmf(
        passes[:, 1], np.maximum(n - passes[:, 0], 0), 0.5
    )
    expected = np.log(stats.poisson.pmf(n, np.e).T @ (given_n * stats.binom.pmf(COUNTS[:, 0], n, 0.5)))[0]
    loglik = nm.log_likelihood(model, nm.Survey.from_long(table))
    assert_allclose(loglik({"abundance": [1.0], "detection": [0.0]}), expected)


@pytest.fixture(scope="module")
def plots():
    """Small plots in two bands and large ones in one, with 3 animals a hectare and σ = 35 m."""
    surveys = {}
    for name, observation in {"near": NEAR, "far": FAR}.items():
        bands = range(1, len(observation.breaks))
        plan = nm.Survey.from_arrays(np.zeros((150, 1, len(bands))), categories=bands)
        coef = {"abundance": [np.log(3 * observation.area.size)], "detection": [np.log(35)]}
        surveys[name] = nm.simulate(nm.Closed(observation=observation), plan, coef, seed=1)
    return surveys


def test_plots_of_different_sizes_share_a_density(plots):
    fit = nm.fit(nm.Closed(observation={"near": NEAR, "far": FAR}), nm.Survey.join(plots, same_sites=False))
    density, sigma = np.exp(fit.coef)

    def loglik(name, breaks):
        hectares = -np.diff(2 * np.pi * sigma**2 * np.exp(-0.5 * (np.array(breaks) / sigma) ** 2)) / 1e4
        return stats.poisson.logpmf(plots[name].counts.reshape(150, -1), density * hectares).sum()

    assert fit.loglik == pytest.approx(loglik("near", NEAR.breaks) + loglik("far", FAR.breaks), abs=1e-7)
    assert_allclose(fit.predict("density")["estimate"], density)
    assert fit.total(pd.DataFrame(index=[0]), area=10)["estimate"].item() == pytest.approx(10 * density)
    assert fit.predict("effective_distance[far]")["estimate"].iloc[0] == pytest.approx(sigma * 2**0.5, rel=0.02)
    with pytest.raises(nm.InputError, match="count different plots"):
        nm.fit(fit.model, nm.Survey.join(plots, same_sites=True))
    table = fit.survey.to_frame().assign(effort=2.0).drop(columns="plot_area")
    with pytest.warns(nm.FitWarning) as caught:
        nm.fit(fit.model.replace(abundance="~ offset(log(effort))"), nm.Survey.from_long(table))
    assert "not the log of that area" in str(caught[0].message)


def test_diagnose_says_when_protocols_disagree():
    plan = nm.Survey.from_arrays(np.zeros((SITES, 3)))
    model = nm.Closed(detection={}, observation={"a": "binomial", "b": "binomial"})
    findings = []
    for level in (1.0, 2.0):
        a, b = (
            nm.simulate(nm.Closed(), plan, {"abundance": [x], "detection": [1]}, seed=i)
            for i, x in enumerate([1, level])
        )
        findings.append(nm.diagnose(nm.fit(model, nm.Survey.join({"a": a, "b": b}, same_sites=False)))["protocols"])
    assert [finding.severity for finding in findings] == ["ok", "problem"]
    alone = [nm.fit(nm.Closed(), survey).coef.iloc[0] for survey in (a, b)]
    assert findings[1].values["ratios"].loc["b", "estimate"] == pytest.approx(np.exp(alone[1] - alone[0]), rel=1e-4)


def test_goodness_of_fit_is_by_protocol():
    rng = np.random.default_rng(2)
    flocks = np.where(rng.random(COUNTS.shape) < 0.3, N[:, None], 0)
    survey = nm.Survey.join({"counts": COUNTED, "flocks": nm.Survey.from_arrays(flocks)}, same_sites=True)
    fit = nm.fit(nm.Closed("~ z", {}, observation={"counts": "binomial", "flocks": "binomial"}), survey)
    check = nm.goodness_of_fit(fit, replicates=19, seed=1)
    assert check.protocols.loc["flocks", "c_hat"] > 1.5 > check.protocols.loc["counts", "c_hat"]
    assert nm.posterior_check(fit, draws=5, seed=1).loc[("flocks", "mean count"), "observed"] == flocks.mean()


def test_a_site_effect_and_the_sampler_take_joined_protocols(fit):
    mixed = nm.fit(MODEL.replace(abundance="~ (1|site)"), BOTH)
    assert mixed.variance_components()["estimate"].item() == pytest.approx(0.4, abs=0.25)
    posterior = nm.sample(MODEL, BOTH, chains=1, draws=400, warmup=150, seed=1)
    assert (np.abs(posterior.coef - fit.coef) < 0.5 * fit.se).all()


def test_the_command_fits_and_saves_them(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOTH.to_frame().to_csv("both.csv", index=False)
    protocols = ["--protocol", "counts=--detection '~ wind'", "--protocol", "recorder=presence"]
    main(["fit", "both.csv", "--abundance", "~ z", *protocols, "--save", "fit.nmix", "--json"])
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit.loglik)
    loaded = nm.load("fit.nmix")
    assert (loaded.model, loaded.survey.keys) == (MODEL, BOTH.keys)
    assert_allclose(loaded.total(), fit.total(), 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nm.Closed(detection="~ 1", observation={"a": "binomial", "b": NEAR}), "means different things"),
        (lambda: nm.Closed(observation={"a": NEAR, "b": nm.Distance([0, 50], key="hazard")}), "different things"),
        (lambda: nm.Closed(detection={"c": "~ 1"}, observation={"a": "binomial"}), "Unknown protocol"),
        (lambda: nm.Closed(detection={"a": "~ 1"}), "only if observation is a mapping"),
        (lambda: nm.Closed({"a": "~ 1"}, observation={"a": "binomial"}), "takes one formula"),
        (lambda: nm.fit(MODEL, COUNTED), "need a column 'protocol'"),
        (lambda: nm.fit(MODEL, nm.Survey.join({"counts": COUNTED})), "must be the same"),
        (lambda: nm.Survey.join({"a": COUNTED, "b": COUNTED}), "same_sites=True"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(nm.InputError, match=message):
        make()


def test_joining_keeps_the_place_of_a_pass_after_one_with_no_row():
    table = COUNTED.to_frame().drop(range(0, 40, 2))
    named = nm.Survey.from_long(table.assign(visit=table["visit"].map({1: "first", 2: "second"})))
    joined = nm.Survey.join({"nets": named, "counts": COUNTED}, same_sites=True).to_frame()
    assert joined.query("protocol == 'nets'")["visit"].tolist() == table["visit"].tolist()


def test_lengths_in_one_column_keep_their_own_units():
    counts = np.full((4, 1, 2), [5, 2])
    surveys = {
        units: nm.Survey.from_arrays(counts, categories=[1, 2], site_covariates={"walked": np.full(4, length)})
        for units, length in {"m": 500, "km": 0.5}.items()
    }
    lines = {
        "m": nm.Distance([0, 50, 100], "line", length="walked"),
        "km": nm.Distance([0, 0.05, 0.1], "line", length="walked", units="km"),
    }
    joined = nm.fit(nm.Closed(detection={}, observation=lines), nm.Survey.join(surveys, same_sites=False))
    alone = nm.fit(nm.Closed(observation=lines["m"]), surveys["m"])
    assert_allclose(joined.predict("density")["estimate"], alone.predict("density")["estimate"].iloc[0], 1e-5)


@pytest.mark.parametrize(("spelling", "message"), [("{:03}", "kept apart"), ("plot {}", "share no animals")])
def test_sites_that_fail_to_match_draw_a_warning(spelling, message):
    other = nm.Survey.from_long(COUNTED.to_frame().assign(site=lambda table: table["site"].map(spelling.format)))
    with pytest.warns(nm.FitWarning, match=message):
        nm.Survey.join({"a": COUNTED, "b": other}, same_sites=True)


def test_protocols_that_the_model_ignores_draw_a_warning():
    with pytest.warns(nm.FitWarning, match="same kind of count"):
        nm.fit(nm.Closed(), BOTH)


def test_a_recorded_time_cannot_be_a_covariate_too():
    timed = nm.Survey.from_arrays(HEARD, visit_covariates={"time": np.where(HEARD, 1.0, np.nan)})
    survey = nm.Survey.join(
        {"a": nm.Survey.from_arrays(COUNTS, visit_covariates={"time": WIND}), "b": timed}, same_sites=True
    )
    with pytest.raises(nm.InputError, match="also a covariate"):
        nm.fit(
            nm.Closed(detection={"a": "~ time"}, observation={"a": "binomial", "b": nm.TimeToDetection(duration=5)}),
            survey,
        )


def test_a_site_covariate_on_which_the_surveys_differ_is_refused():
    other = nm.Survey.from_arrays(HEARD, site_covariates={"z": Z + 1})
    with pytest.raises(nm.InputError, match=r"'z' is .* for the protocol 'counts' and .* for 'recorder'"):
        nm.fit(MODEL, nm.Survey.join({"counts": COUNTED, "recorder": other}, same_sites=True))


def test_each_protocol_is_held_to_what_its_file_said(tmp_path):
    bands = np.random.default_rng(2).multinomial(N, [0.2, 0.3, 0.5])[:, :2]
    pd.DataFrame(bands, columns=["0-25", "25-50"]).rename_axis("site").to_csv(tmp_path / "bands.csv")
    points = nm.read_survey(tmp_path / "bands.csv", across="category")
    survey = nm.Survey.join({"counts": COUNTED, "points": points}, same_sites=False)

    def model(points):
        return nm.Closed(detection={"counts": "~ 1"}, observation={"counts": "binomial", "points": points})

    nm.save(nm.fit(model(NEAR), survey), tmp_path / "fit.nmix")
    for each in (survey, nm.load(tmp_path / "fit.nmix").survey):
        with pytest.raises(nm.InputError, match="for the protocol 'points', but the model has breaks at 0, 50, 100"):
            nm.fit(model(nm.Distance([0, 50, 100])), each)


def test_a_covariate_that_changes_with_the_season_is_not_blamed_on_the_protocols():
    table = pd.DataFrame(np.ndindex(4, 2), columns=["site", "season"]).assign(count=1, z=lambda rows: rows["season"])
    survey = nm.Survey.join(dict.fromkeys("ab", nm.Survey.from_long(table)), same_sites=True)
    with pytest.raises(nm.InputError, match="changes between seasons"):
        nm.fit(nm.Closed("~ z", observation={"a": "binomial", "b": "binomial"}), survey)
