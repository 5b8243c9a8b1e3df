"""The expected N in each season, at new covariates: the mean of a cell, without the scatter of N about it."""

import contextlib

import numpy as np
import pandas as pd

from nmix_jax.data.community import crossed
from nmix_jax.errors import InputError
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.region.cells import MOST_TOTALS, Cells
from nmix_jax.inference.region.delta import NoClosedFormError, delta_totals
from nmix_jax.inference.region.simulated import simulated_means
from nmix_jax.inference.results.latent import total_index
from nmix_jax.inference.results.prediction import COLUMNS, NewData, normal_quantile, summarise
from nmix_jax.inference.results.state import FitState, State

_DRAWS = 400
_REPEATS = 250  # Simulations of a cell at each draw, twice over.


def expected_by_season(state: State, newdata: NewData, level: float) -> pd.DataFrame:
    model, design, _, _ = state.problem
    z = normal_quantile(level)
    cells = Cells(model, design, newdata, None, None, apart=True)
    within = total_index(model, design.survey)
    if len(cells) * len(within) > MOST_TOTALS:
        raise InputError(f"newdata makes {len(cells) * len(within):,} values, and the limit is {MOST_TOTALS:,}.")
    index = crossed(cells.index, *model.latent_axes(design.survey))
    if isinstance(state, FitState) and model.abundance_moments is not None:
        with contextlib.suppress(NoClosedFormError):
            totals = delta_totals(state, cells, len(within), scatter=False)
            return _table(totals.table(state.estimate, z), totals.usable, index)
    if isinstance(state, FitState) and state.estimate.status == "boundary":
        state.require_determined()
    rng = np.random.default_rng(0)
    draws = state.draws(_DRAWS, rng)
    one, usable = simulated_means(state.problem, draws, cells, len(within), _REPEATS, rng)
    other, _ = simulated_means(state.problem, draws, cells, len(within), _REPEATS, rng)
    means = (one + other) / 2
    # The two halves differ only by simulation, whose share of the spread is taken out.
    real = 1 - np.square((one - other) / 2).mean(0) / np.maximum(means.var(0), 1e-300)
    means = means.mean(0) + (means - means.mean(0)) * np.sqrt(np.maximum(real, 0))
    table = summarise(means.reshape(_DRAWS, -1).T, level)
    if isinstance(state, FitState):
        centre = Draws(*(part.repeat(_DRAWS, 0) for part in state.centre()))
        table[:, 0] = simulated_means(state.problem, centre, cells, len(within), _REPEATS, rng)[0].mean(0).ravel()
    return _table(table, usable, index)


def _table(values: np.ndarray, usable: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.where(usable.repeat(len(values) // len(usable))[:, None], values, np.nan), index, COLUMNS)
