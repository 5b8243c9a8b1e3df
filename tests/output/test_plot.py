import io
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import nmix_jax as nm
from nmix_jax.analysis.goodness_of_fit.residuals import quantile_residuals
from nmix_jax.output import plot
from nmix_jax.output.storage import load

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def mixed():
    return load(FIXTURES / "format1_random_effects.nmix")


@pytest.fixture(scope="module")
def seasons():
    return load(FIXTURES / "format1_open.nmix")


def refitted(model, **columns):
    """A fit to the example's counts, which reuses its compiled code."""
    return nm.fit(model, nm.Survey.from_long(nm.example_survey().to_frame().assign(**columns)))


def band(ax, which=0):
    """The lower and upper edges of a shaded band."""
    edges = pd.DataFrame(ax.collections[which].get_paths()[0].vertices).groupby(0)[1]
    return edges.min().to_numpy(), edges.max().to_numpy()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_an_effect_is_the_curve_of_the_coefficients_with_its_wald_band(example_fit, ax):
    plot.effect(example_fit, "abundance", "forest", at={"habitat": "dry"}, level=0.8, ax=ax)
    x, y = ax.lines[0].get_data()
    forest, rows = example_fit.survey.frame["forest"], np.column_stack([np.ones(len(x)), x])
    linear, covariance = rows @ example_fit.coef.to_numpy()[:2], example_fit.covariance.to_numpy()[:2, :2]
    reach = stats.norm.ppf(0.9) * np.sqrt((rows @ covariance * rows).sum(1))
    assert (x[0], x[-1]) == (forest.min(), forest.max())
    assert y == pytest.approx(np.exp(linear))
    assert np.array(band(ax)) == pytest.approx(np.exp([linear - reach, linear + reach]))
    assert (ax.get_xlabel(), ax.get_title("right")) == ("forest", "At habitat = dry")


def test_a_factor_gets_a_point_for_each_level_in_its_order_and_no_random_effect(mixed, ax):
    plot.effect(mixed, "abundance", "cover", by="elev", ax=ax)
    covers, heights = ["wood", "marsh", "field"], list(map(float, legend(ax)))
    assert [label.get_text() for label in ax.get_xticklabels()] == covers
    assert heights == list(np.sort(mixed.survey.frame["elev"][::3])[[4, 18, 32]])
    expected = mixed.predict("abundance", {"cover": covers, "elev": heights[2]}, effects=False)
    assert ax.lines[-1].get_ydata() == pytest.approx(expected["estimate"].to_numpy())
    assert ax.lines[-2].get_ydata().reshape(3, 3)[:, :2] == pytest.approx(expected[["lower", "upper"]].to_numpy())


def test_a_posterior_effect_is_the_mean_of_its_draws(ax):
    posterior = load(FIXTURES / "format1_posterior.nmix")
    draws = posterior.draws["detection"].to_numpy().cumsum(1)
    plot.effect(posterior, "detection", ax=ax)
    assert ax.lines[1].get_ydata() == pytest.approx(stats.logistic.cdf(draws).mean(0))


def test_numbers_used_as_a_factor_get_points_and_dates_get_a_curve():
    days = pd.Timestamp("2021-05-01") + pd.to_timedelta(np.arange(600) % 50, "D")
    fit = refitted(nm.Closed("~ factor(zone)", "~ day"), zone=np.arange(600) // 200, day=days)
    left, right = Figure().subplots(1, 2)
    assert len(plot.effect(fit, "abundance", ax=left).lines[1].get_xdata()) == 3
    x, y = plot.effect(fit, "detection", ax=right).lines[0].get_data()
    assert (x[0], x[-1]) == (days.min(), days.max())
    assert y[0] == pytest.approx(fit.predict("detection")["estimate"].iloc[0])


def test_text_is_drawn_as_it_stands_and_no_style_changes(ax):
    names = np.where(nm.example_survey().frame["habitat"] == "wet", r"$\bad{$", "_<b>")
    fit = refitted(nm.Closed("~ `$x$` + kind", "~ wind"), kind=names, **{"$x$": lambda frame: frame["forest"]})
    before = matplotlib.rcParams.copy()
    plot.effect(fit, "abundance", "$x$", by="kind", ax=ax)
    assert dict.__eq__(matplotlib.rcParams, before)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image := io.StringIO(), format="svg")
    for text in (">$x$<", r">$\bad{$<", ">_&lt;b&gt;<"):
        assert text in image.getvalue()


def test_site_abundance_is_the_latent_mean_over_the_largest_count(example_fit, ax):
    plot.site_abundance(example_fit, ax=ax)
    (x, y), latent = ax.lines[1].get_data(), example_fit.latent()
    assert list(np.round(x)) == list(example_fit.survey.frame.groupby("site", sort=False)["count"].max())
    assert y == pytest.approx(latent["mean"].to_numpy())
    assert ax.lines[0].get_ydata()[1::3] == pytest.approx(latent["upper"].to_numpy())
    assert ax.get_xlabel() == "Largest count"


def test_a_trajectory_runs_through_a_gap_and_on_into_a_forecast(seasons, ax):
    ahead = pd.DataFrame({"estimate": [210, 220], "lower": 150, "upper": 300}, pd.Index([2020, 2021], name="season"))
    past, future, seen = plot.trajectory(seasons, forecast=ahead, ax=ax).lines
    total, largest = seasons.total(), seasons.survey.frame.groupby(["season", "site"])["count"].max()
    assert past.get_xydata() == pytest.approx(total["estimate"].reset_index().to_numpy())
    assert np.transpose(band(ax)) == pytest.approx(total[["lower", "upper"]].to_numpy())
    assert future.get_xydata().tolist() == [[2019, total["estimate"][2019]], [2020, 210], [2021, 220]]
    np.testing.assert_array_equal(seen.get_ydata(), largest.groupby("season").sum().reindex(total.index))


def test_one_site_or_one_season_can_be_chosen(seasons):
    left, right = Figure().subplots(1, 2)
    means = seasons.latent()["mean"].unstack()
    assert plot.trajectory(seasons, [3, "7"], ax=left).lines[1].get_ydata() == pytest.approx(means.loc[7].to_numpy())
    assert legend(left) == ["Site 3", "Site 7"]
    drawn = plot.site_abundance(seasons, season=2016, ax=right).lines[1].get_ydata()
    assert drawn == pytest.approx(means[2016].to_numpy())


def test_a_map_matches_values_to_sites_by_label(mixed):
    left, right = Figure().subplots(1, 2)
    places = mixed.survey.frame.groupby("site")[["x", "y"]].first().to_numpy()
    dots = plot.site_map(mixed, ("x", "y"), ax=left).collections[0]
    assert dots.get_offsets().tolist() == places.tolist()
    assert dots.get_array().tolist() == mixed.latent()["mean"].tolist()
    dots, crosses = plot.site_map(mixed, places, pd.Series({"003": -1.0, "001": 4.0}), ax=right).collections
    assert (dots.get_offsets().tolist(), dots.get_array().tolist()) == (places[[0, 2]].tolist(), [4, -1])
    assert (dots.get_clim(), len(crosses.get_offsets())) == ((-4, 4), 34)


def test_frequencies_are_the_tally_and_the_poisson_expectation(example_fit, ax):
    plot.frequencies(example_fit, ax=ax)
    tally = np.bincount(example_fit.survey.counts.astype(int))
    abundance, detection = (example_fit.predict(name)["estimate"].to_numpy() for name in ("abundance", "detection"))
    expected = stats.poisson.pmf(np.arange(len(tally))[:, None], abundance.repeat(4) * detection).sum(1)
    assert [bar.get_height() for bar in ax.patches][: len(tally)] == list(tally)
    assert ax.lines[0].get_ydata()[: len(tally)] == pytest.approx(expected)


def test_residuals_meet_normal_quantiles_a_column_or_the_fitted_values(example_fit):
    normal, wind, fitted = Figure().subplots(1, 3)
    values, frame = quantile_residuals(example_fit, "marginal", 5).to_numpy(), example_fit.survey.frame
    x, y = plot.residuals(example_fit, seed=5, ax=normal).lines[0].get_data()
    assert (list(y), x[0]) == (sorted(values), pytest.approx(stats.norm.ppf(0.5 / 600)))
    means = plot.residuals(example_fit, against="wind", seed=5, ax=wind).lines[1].get_xydata()
    assert means == pytest.approx(pd.Series(values).groupby(frame["wind"]).mean().reset_index().to_numpy())
    x = plot.residuals(example_fit, "site_sum", against="fitted", ax=fitted).lines[0].get_xdata()
    abundance, detection = (example_fit.predict(name)["estimate"].to_numpy() for name in ("abundance", "detection"))
    assert x == pytest.approx(abundance * detection.reshape(150, 4).sum(1))


def test_the_ridge_peaks_at_the_estimate_and_crosses_the_line_on_both_sides(example_fit, ax):
    curve, line = plot.ridge(example_fit, ax=ax).lines
    (x, y), depth = curve.get_data(), -stats.chi2.ppf(0.95, 1) / 2
    assert line.get_ydata()[0] == pytest.approx(depth)
    assert x[y.argmax()] == pytest.approx(np.exp(np.log(example_fit.predict("abundance")["estimate"]).mean()), 1e-3)
    assert max(y[0], y[-1]) < depth < y.max() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plot.effect(fit.model, "abundance"), "result of fit"),
        (lambda fit: plot.effect(fit, "abundence"), "Did you mean 'abundance'"),
        (lambda fit: plot.effect(fit, "abundance"), "one of 'forest', 'habitat'"),
        (lambda fit: plot.effect(fit, "abundance", "wind"), "covariate of abundance 'wind'"),
        (lambda fit: plot.effect(fit, "abundance", "forest", at={"wind": 1}), "in at 'wind'"),
        (lambda fit: plot.effect(fit, "abundance", "forest", at={"habitat": "moon"}), "moon"),
        (lambda fit: plot.effect(fit, "detection", ax=Figure()), "Axes"),
        (lambda fit: plot.trajectory(fit), "does not change"),
        (lambda fit: plot.site_abundance(fit, season=2), "does not apply"),
        (lambda fit: plot.site_map(fit, ("forest", "north")), "'north'"),
        (lambda fit: plot.site_map(fit, ("forest", "elev"), fit.predict("detection")["se"]), "several numbers"),
        (lambda fit: plot.residuals(fit, against="rain"), "'rain'"),
    ],
)
def test_mistakes_are_named(example_fit, call, message):
    with pytest.raises(nm.InputError, match=message):
        call(example_fit)


@pytest.mark.parametrize("pair", [(1001.1, 1001.2), ("North " * 8 + "1", "North " * 8 + "2")])
def test_sites_with_similar_labels_each_get_a_line(seasons, ax, pair):
    frame = seasons.survey.to_frame()
    labels = [*pair, *map(type(pair[0]), range(2, len(seasons.survey.sites)))]
    survey = nm.Survey.from_long(frame.assign(site=np.array(labels)[seasons.survey.site_index]))
    fit = nm.fit(seasons.model, survey, fixed=seasons.fixed)
    assert len(set(legend(plot.trajectory(fit, pair, ax=ax)))) == 2
    with pytest.raises(nm.InputError, match="Unknown site"):
        plot.trajectory(fit, 1001, ax=ax)
