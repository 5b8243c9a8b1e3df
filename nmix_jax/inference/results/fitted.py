"""What a result expects of each count, and how far its terms stand in for one another."""

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import unit_index
from nmix_jax.data.formula.columns import INTERCEPT


def by_count(design: Design, values: np.ndarray, name: str) -> pd.Series:
    """Values for the design's rows, among NaN for the survey's other rows."""
    everywhere = np.full(len(design.survey.counts), np.nan)
    everywhere[design.rows] = values
    return pd.Series(everywhere, unit_index(design.survey, "visit"), name=name)


def pearson(counts: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A count that could not have been anything else has the residual 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(counts == mean, 0, (counts - mean) / np.sqrt(variance))


def variance_inflation(covariance: pd.DataFrame) -> pd.Series:
    """The diagonal of the inverse correlation matrix of each parameter's slopes. Undetermined slopes are NaN."""
    index = covariance.index
    parameters = index.get_level_values(0)
    is_intercept = index.get_level_values(1) == INTERCEPT
    matrix = covariance.to_numpy()
    is_slope = parameters.isin(parameters[is_intercept]) & ~is_intercept
    factors = np.full(len(index), np.nan)
    for name in parameters.unique():
        own = np.flatnonzero(is_slope & (parameters == name) & (matrix.diagonal() > 0))
        errors = np.sqrt(matrix.diagonal()[own])
        correlation = matrix[np.ix_(own, own)] / errors / errors[:, None]
        if len(own) and np.linalg.matrix_rank(correlation, hermitian=True) == len(own):
            factors[own] = np.linalg.inv(correlation).diagonal()
    return pd.Series(factors, index, name="vif")[is_slope]
