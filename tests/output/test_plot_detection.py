import numpy as np
import pytest

import nmix_jax as nm
from nmix_jax.models.observations.distance import Distance
from nmix_jax.output.plot.detection import detection_function

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture(scope="module")
def fit():
    """Counts in their expected proportions for σ = 20 in the open and σ = 10 in cover."""
    edges, scale = np.array([0, 10, 20, 40]), np.array([[20], [10]])
    counts = np.round(1e4 * np.diff(-np.exp(-0.5 * (edges / scale) ** 2)) * 2 * scale**2 / 40**2)
    survey = nm.Survey.from_arrays(counts[:, None], categories=[1, 2, 3], site_covariates={"cover": [0, 1]})
    return nm.fit(nm.Closed(detection="~ cover", observation=Distance(edges)), survey)


def test_the_mean_curve_runs_through_the_counts_per_area(fit):
    ax = detection_function(fit, ax=Figure().subplots())
    x, curve = ax.lines[0].get_data()
    assert curve == pytest.approx((np.exp(-0.5 * (x / 20) ** 2) + np.exp(-0.5 * (x / 10) ** 2)) / 2, abs=1e-3)
    bands = [(x > bar.get_x()) & (x < bar.get_x() + bar.get_width()) for bar in ax.patches]
    means = [np.average(curve[band], weights=x[band]) for band in bands]
    assert [bar.get_height() for bar in ax.patches] == pytest.approx(means, abs=1e-3)


def test_newdata_gives_a_curve_and_an_interval_for_each_row(fit):
    ax = detection_function(fit, {"cover": [0, 1]}, ax=Figure().subplots())
    x, curve = ax.lines[1].get_data()
    assert curve == pytest.approx(np.exp(-0.5 * (x / 10) ** 2), abs=1e-3)
    assert [line.get_label() for line in ax.lines] == ["cover = 0", "cover = 1"]
    assert len(ax.collections) == 2


def test_other_fits_are_refused(example_fit):
    with pytest.raises(nm.InputError, match="Distance"):
        detection_function(example_fit)


def test_each_joined_protocol_has_its_own_curve_and_bars(fit):
    edges = np.array([0, 20, 40])
    counts = np.round(1e4 * np.diff(-np.exp(-0.5 * (edges / 30) ** 2)) * 2 * 30**2 / 40**2)
    wider = nm.Survey.from_arrays(counts[None, None], categories=[1, 2])
    survey = nm.Survey.join({"a": fit.survey, "b": wider}, same_sites=False)
    observation = {"a": fit.model.observation, "b": Distance(edges)}
    joined = nm.fit(nm.Closed(detection={"a": "~ cover"}, observation=observation), survey)
    ax = detection_function(joined, protocol="b", ax=Figure().subplots())
    x, curve = ax.lines[0].get_data()
    assert curve == pytest.approx(np.exp(-0.5 * (x / 30) ** 2), abs=1e-3)
    assert [bar.get_width() for bar in ax.patches] == [20, 20]
    own, alone = (detection_function(f, protocol=p, ax=Figure().subplots()) for f, p in [(joined, "a"), (fit, None)])
    assert own.lines[0].get_ydata() == pytest.approx(alone.lines[0].get_ydata(), abs=1e-3)
    assert [bar.get_height() for bar in own.patches] == pytest.approx([b.get_height() for b in alone.patches], abs=1e-3)
    with pytest.raises(nm.InputError, match="Choose with protocol="):
        detection_function(joined)
