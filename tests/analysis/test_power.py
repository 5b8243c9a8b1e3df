import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nmix_jax as nm
from nmix_jax.analysis.planned_surveys import resized
from nmix_jax.analysis.power import power

TRUTH = {"abundance": np.log(5), "detection": special.logit(0.25)}


def test_the_chance_of_an_unbounded_estimate_is_that_of_dennis_table_1():
    table = power(nm.Closed(), TRUTH, sites=20, visits=[2, 3], replicates=300, seed=1)
    for visits, published in ((2, 0.167), (3, 0.084)):
        error = np.sqrt(published * (1 - published) * (1 / 300 + 1 / 1000))
        assert table.loc[20, visits, "abundance"]["unbounded"].item() == pytest.approx(published, abs=3 * error)


def test_power_and_precision_with_known_detection_are_the_poissons():
    options = {"visits": 1, "fixed": {"detection": 0.5}, "replicates": 400, "seed": 1}
    table = power(nm.Closed(), {"abundance": 0.4}, sites=[30, 60], **options)
    assert table.index.tolist() == [(sites, 1, "abundance", "(Intercept)") for sites in (30, 60)]
    for sites, row in zip((30, 60), table.itertuples(), strict=True):
        mean, total = sites * 0.5 * np.exp(0.4), np.arange(1, 200)
        estimate, chance = np.log(total / (0.5 * sites)), stats.poisson.pmf(total, mean)
        for found, event in (
            (row.power, abs(estimate) * np.sqrt(total) > 1.96),
            (row.coverage, abs(estimate - 0.4) * np.sqrt(total) < 1.96),
        ):
            exact = chance @ event
            assert found == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 400))
        assert row.se == pytest.approx(mean**-0.5, rel=0.03)


def test_a_pilot_fit_supplies_the_truth_and_a_seed_repeats(example_fit, tmp_path):
    changed = {"detection": [0.8, 0]}
    table = power(example_fit, changed, replicates=20, seed=2, checkpoint=tmp_path / "run.npz")
    assert table["truth"].tolist() == [*example_fit.coef["abundance"], 0.8, 0]
    assert table.loc[(150, 4, "abundance", "forest"), "power"] > 0.8
    assert table.loc[(150, 4, "detection", "wind"), "power"] < 0.25
    for checkpoint in (None, tmp_path / "run.npz"):
        pd.testing.assert_frame_equal(table, power(example_fit, changed, replicates=20, seed=2, checkpoint=checkpoint))


def test_a_resized_survey_keeps_the_pilots_scales_and_cycles_through_its_visits():
    frame = nm.example_survey().to_frame()
    frame.loc[1, "count"] = np.nan
    model = nm.Closed("~ scale(elev)", "~ scale(wind)")
    pilot = model.design(nm.Survey.from_long(frame))
    planned = resized(model, pilot, np.array([0, 5, 5]), 5)
    rows = [0, 2, 3, 0, 2, *[20, 21, 22, 23, 20] * 2]
    for name, units in (("abundance", [0, 5, 5]), ("detection", rows)):
        ours, theirs = planned.predictors[name].matrix, pilot.predictors[name].matrix[units]
        np.testing.assert_allclose(ours[np.lexsort(ours.T)], theirs[np.lexsort(theirs.T)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: power(nm.Closed(), sites=20, visits=2), "Give coef"),
        (lambda fit: power(nm.Closed(), TRUTH, sites=20), "Give both"),
        (lambda fit: power(nm.Closed(), TRUTH, sites=[], visits=2), "sites is empty"),
        (lambda fit: power(nm.Closed(), TRUTH, sites=10**9, visits=2), "at most"),
        (lambda fit: power(nm.Closed(), {**TRUTH, "abundance": 500}, sites=20, visits=2), "link scale"),
        (lambda fit: power(fit, visits=2.5), "visits must be a whole number"),
        (lambda fit: power(fit, sites=2), "Cannot plan for sites=2.*every term of abundance"),
        (lambda fit: power(fit, fixed={"detection": 0.5}), "supplies its own"),
    ],
)
def test_refusals(example_fit, call, message):
    with pytest.raises(nm.InputError, match=message):
        call(example_fit)
