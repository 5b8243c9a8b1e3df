"""`total(newdata=)`: the table of a region's totals, and what to say about the cells behind them."""

import contextlib

import numpy as np
import pandas as pd

from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.region.cells import Area, By, Cells, grouping, totals_index
from nmix_jax.inference.region.delta import NoClosedFormError, delta_totals
from nmix_jax.inference.region.simulated import simulated_totals
from nmix_jax.inference.results.latent import total_index
from nmix_jax.inference.results.prediction import COLUMNS, NewData, normal_quantile, summarise
from nmix_jax.inference.results.state import FitState, State

DRAWS = 1000
_AT_ESTIMATE = 2 * 10**6  # Cells × simulations that give the mean at a fit's estimates.


def regional_total(state: State, newdata: NewData, by: By, area: Area, pooled: bool, level: float) -> pd.DataFrame:
    model, design, _, _ = state.problem
    z = normal_quantile(level)
    cells = Cells(model, design, newdata, grouping(design.survey, by, pooled), area)
    within = total_index(model, design.survey)
    index = totals_index(cells.labels, within)
    found = None
    if isinstance(state, FitState) and model.abundance_moments is not None:
        with contextlib.suppress(NoClosedFormError):
            totals = delta_totals(state, cells, len(within))
            found = totals.table(state.estimate, z), totals.outside, totals.usable
    table, outside, usable = found or _by_simulation(state, cells, len(within), level)
    if not usable.any():
        raise InputError(f"No row of newdata has all of its covariates: see {listed(cells.lacking()) or 'its values'}.")
    included, left_out = map(cells.rows_by_group, (usable, ~usable))
    table[included.repeat(len(within)) == 0] = np.nan
    _warn_of_cells(cells, usable, outside.ravel(), table[:, 0])
    counted = {"sites": included.repeat(len(within)), "left_out": left_out.repeat(len(within))}
    with np.errstate(invalid="ignore", divide="ignore"):
        return pd.DataFrame(table, index, COLUMNS).assign(**counted, extrapolated=outside.ravel() / table[:, 0])


def _by_simulation(state: State, cells: Cells, count: int, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    if isinstance(state, FitState) and state.estimate.status == "boundary":
        state.require_determined()
    totals, outside, usable = simulated_totals(state.problem, state.draws(DRAWS, rng), cells, count, rng)
    table = summarise(totals.reshape(DRAWS, -1).T, level)
    if isinstance(state, FitState):  # Its estimate is that at the maximum, not the mean over the draws.
        repeats = int(np.clip(_AT_ESTIMATE // len(cells), DRAWS // 10, 10 * DRAWS))
        centre = Draws(*(np.broadcast_to(part, (repeats, part.shape[1])) for part in state.centre()))
        totals, outside, _ = simulated_totals(state.problem, centre, cells, count, rng)
        table[:, 0] = totals.mean(0).ravel()
        return table, outside.mean(0), usable
    if not (skewed := table[:, 1] > np.maximum(table[:, 3] - table[:, 2], 1)).any():
        return table, outside.mean(0), usable
    warn(
        f"A few draws are so large that the mean says nothing, for {skewed.sum():,} of the {len(skewed):,} totals. "
        "Their estimate is the median instead. Trust the interval, and not the se."
    )
    table[skewed, 0] = np.median(totals, 0).ravel()[skewed]
    shares = np.median(outside / np.maximum(totals, 1), 0).ravel()
    return table, np.where(skewed, shares * table[:, 0], outside.mean(0).ravel()), usable


def _warn_of_cells(cells: Cells, usable: np.ndarray, outside: np.ndarray, totals: np.ndarray) -> None:
    def rows(marked: np.ndarray) -> int:
        return len(np.unique(cells.place[marked]))

    if not usable.all():
        cause = f"lack {listed(cells.lacking())}" if cells.lacking() else "cannot be predicted"
        warn(
            f"Left out {rows(~usable):,} of the {cells.place.max() + 1:,} rows of newdata, which {cause}: those at "
            f"index {listed(cells.frame.index[~usable].unique(), 5)}. The total has none of their animals."
        )
    if (flagged := cells.outside & usable).any():
        columns = ", ".join(f"{name!r} in {count:,}" for name, count in cells.rows_beyond(usable).items() if count)
        total = float(np.nansum(totals))
        share = f", and hold {np.nansum(outside) / total:.1%} of the total" if 0 < total < np.inf else ""
        warn(
            f"{rows(flagged):,} of the {rows(usable):,} rows of newdata lie outside the surveyed range of a covariate "
            f"({columns}){share}. There the model is a guess. "
            "extrapolated(newdata) finds them."
        )
