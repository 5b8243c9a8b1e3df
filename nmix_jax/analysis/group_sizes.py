"""From numbers of groups to numbers of animals."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import levels_in
from nmix_jax.data.tables.sightings import GROUP_TOTALS
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.results.prediction import COLUMNS, normal_quantile
from nmix_jax.inference.results.result import Result, state_of

_FEWEST_ROWS = 3


def animals(
    fit: Result,
    groups: pd.DataFrame | None = None,
    *,
    column: str = GROUP_TOTALS,
    size_bias: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Turn an estimate of groups, such as flocks or herds, into one of animals: estimate, se, lower and upper.

    The counts must be of groups. Their estimate is multiplied by the mean `group_size`, and the two relative errors are
    combined as independent. Where the table has rows by species or season, each has its own mean.

    Args:
        fit: A fit or a posterior.
        groups: A table from `total`, or from `predict` of abundance or density. By default, `fit.total()`.
        column: The survey's column with the number of animals in each row's groups. `group_size=` makes it on reading.
        size_bias: Large groups are seen from further off. True regresses size on the share of a band's groups that
            were missed, and takes the size where none are.
        level: The coverage of the interval, and of that in `groups`.
    """
    z = normal_quantile(level)
    require_result(fit)
    table = fit.total(level=level) if groups is None else groups
    if not isinstance(table, pd.DataFrame) or not set(COLUMNS) <= set(table.columns):
        raise InputError("groups must be a table from total() or predict().")
    of_row, of_count = _strata(state_of(fit).design, table.index)
    size, error = _group_sizes(fit, column, size_bias, of_count, of_row.max(initial=0) + 1)[:, of_row]
    if np.isnan(size).any():
        warn(f"{np.isnan(size).sum():,} rows have groups in under {_FEWEST_ROWS} counts, too few for a mean size.")
    estimate, se, lower, upper = table[COLUMNS].to_numpy(float).T
    with np.errstate(divide="ignore", invalid="ignore"):
        below, above = (np.hypot(np.log(limit / estimate), z * error / size) for limit in (lower, upper))
    found = [
        estimate * size,
        np.hypot(se * size, estimate * error),
        estimate * size / np.exp(below),
        estimate * size * np.exp(above),
    ]
    return pd.DataFrame(np.transpose(found), table.index, COLUMNS).assign(
        groups=estimate, group_size=size, size_se=error
    )


def _strata(design: Design, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """A number for the species and season of each row of a table, and the same for each count; −1 if it has no row."""
    if len(design.survey.species) > 1 and "species" not in index.names:
        raise InputError("Species have groups of different sizes, so groups must have a row for each species.")
    keys = [key for key in ("species", "season") if key in index.names and key in design.survey.keys]
    rows = levels_in(index.to_frame(index=False), keys)
    strata = rows.unique()
    return strata.get_indexer(rows), strata.get_indexer(levels_in(design.survey.frame.take(design.rows), keys))


def _group_sizes(fit: Result, column: str, size_bias: bool, stratum: np.ndarray, strata: int) -> np.ndarray:
    """The mean size and its error in each stratum, given that of each count."""
    state = state_of(fit)
    design = state.design
    survey = design.survey
    if column not in survey.covariates or survey.frame[column].dtype.kind not in "iuf":
        raise InputError(f"{unknown('column of numbers', column, survey.covariates)} Read sightings with group_size=.")
    totals = survey.frame[column].to_numpy(float, na_value=np.nan)[design.rows]
    if (wrong := (totals < design.counts) | ((totals > 0) & (design.counts == 0))).any():
        place = survey.place(design.rows[wrong.argmax()])
        raise InputError(f"{column!r} must be the animals in a row's groups, and is not at {place}.")
    values = state.centre().values(state.problem, 0)
    missed = fit.model.protocol.missed_by_distance(design, values) if fit.model.protocol else None
    if size_bias and missed is None:
        raise InputError("size_bias needs a model with distance bands.")
    found = np.full((2, strata), np.nan)
    far_are_larger = False
    for at in range(strata):
        own = (stratum == at) & (design.counts > 0) & ~np.isnan(totals)
        if own.sum() < _FEWEST_ROWS:
            continue
        found[:, at] = _regression(totals[own], design.counts[own], np.ones((own.sum(), 1)))[:, 0]
        if missed is not None and (own := own & ~np.isnan(missed)).sum() >= _FEWEST_ROWS and np.ptp(missed[own]) > 1e-6:
            line = _regression(totals[own], design.counts[own], np.column_stack([np.ones(own.sum()), missed[own]]))
            if size_bias:
                found[:, at] = max(line[0, 0], 1), line[1, 0]
            far_are_larger |= line[0, 1] > 2 * line[1, 1]
    if far_are_larger and not size_bias:
        warn("The groups seen far off are larger, so their mean size is too high. Pass size_bias=True.")
    return found


def _regression(totals: np.ndarray, counts: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The coefficients of size, from rows that hold several groups each, and their errors by the sandwich estimator."""
    inverse = np.linalg.inv(matrix.T @ (counts[:, None] * matrix))
    coefficients = inverse @ matrix.T @ totals
    influence = matrix * (totals - counts * (matrix @ coefficients))[:, None] @ inverse
    return np.array([coefficients, np.sqrt(np.square(influence).sum(0) * len(totals) / (len(totals) - len(inverse)))])
