"""Fitted counts, residuals and cell probabilities, against closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm

DRAWS = 20_000
LEVELS = {"abundance": 1.2, "mean": 1.0, "recruitment": -0.5, "growth": -0.3, "capacity": 2.0, "zero_inflation": -0.7}


@pytest.mark.parametrize(
    "model",
    [
        nm.Closed(mixture="negbin", observation="betabinomial"),
        nm.Closed(mixture="zip", observation="presence"),
        nm.Closed(mixture="negbin", observation="poisson"),
        nm.TemporaryEmigration(mixture="negbin", observation="presence"),
        nm.TemporaryEmigration(mixture="zip", observation="removal"),
        nm.Open(mixture="negbin"),
        nm.Open(dynamics="autoreg", immigration="~ 1", observation="betabinomial"),
        nm.Open(dynamics="notrend", mixture="zip"),
        nm.Open(dynamics="ricker"),
        nm.Open(observation="presence"),
        nm.GLMM(family="negbin"),
    ],
    ids=lambda model: model.title,
)
def test_means_and_variances_are_those_of_simulated_counts(model):
    coef = {parameter.name: np.array([LEVELS.get(parameter.name, 0.3)]) for parameter in model.parameters}
    counts = nm.simulate(model, nm.Survey.from_arrays(np.zeros((DRAWS, 3, 2))), coef, seed=1).counts.reshape(DRAWS, 6)
    design = model.design(nm.Survey.from_arrays(np.zeros((1, 3, 2))))
    mean, variance = model.marginal_moments(design, design.linear(coef))
    simulated = "ricker" in model.title or model.title.count("Open") == model.title.count("presence") == 1
    draws = 1800 if simulated else DRAWS
    assert (np.abs(mean - counts.mean(0)) < 4 * counts.std(0) / np.sqrt(draws)).all()
    squares = np.square(counts - counts.mean(0))
    assert (np.abs(variance - counts.var(0)) < 4 * squares.std(0) / np.sqrt(draws)).all()


def test_a_poisson_mixture_expects_abundance_times_detection(example_fit):
    table = example_fit.survey.to_frame()
    p = example_fit.predict("detection", table)["estimate"].where(table["count"].notna())
    mean = example_fit.predict("abundance", table)["estimate"] * p
    assert_allclose(example_fit.cell_probabilities(), p)
    assert_allclose(example_fit.fitted(), mean)
    assert_allclose(example_fit.residuals(), table["count"] - mean)
    assert_allclose(example_fit.residuals("pearson"), (table["count"] - mean) / np.sqrt(mean))
    assert example_fit.fitted().index.names == ["site", "visit"]
    with pytest.raises(nm.InputError, match="'pearson'"):
        example_fit.residuals("deviance")


def test_the_cells_of_removal_passes_fall_geometrically():
    survey = nm.Survey.from_wide(pd.DataFrame({"y1": [9, 5, 12], "y2": [4, 3, 2], "y3": [1, np.nan, 2]}))
    fit = nm.fit(nm.Closed(observation="removal"), survey)
    p = fit.predict("detection")["estimate"].iloc[0]
    assert_allclose(fit.cell_probabilities()[3:6], [p, p * (1 - p), np.nan])


def test_variance_inflation_is_one_over_the_share_left_unexplained(example_fit):
    covariance = example_fit.covariance.loc["abundance", "abundance"].to_numpy()[1:, 1:]
    explained = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], covariance[1:, 0]) / covariance[0, 0]
    factors = example_fit.variance_inflation()
    assert_allclose([factors["abundance", "forest"], factors["detection", "wind"]], [1 / (1 - explained), 1])
