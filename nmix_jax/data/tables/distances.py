"""From a list of detections and their distances to counts by band."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.cells import read_counts
from nmix_jax.data.tables.source import ROLES, Source
from nmix_jax.errors import InputError, unknown


def checked_breaks(breaks: object) -> tuple[float, ...]:
    """The edges of the bands."""
    try:
        edges = np.asarray(breaks, float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise InputError(
            f"breaks must be two or more ascending distances of at least 0, such as [0, 25, 50], not {breaks!r}."
        )
    return tuple(edges.tolist())


def bin_distances(
    detections: pd.DataFrame, visits: pd.DataFrame, breaks: Sequence[float], *, distance: str = "distance"
) -> Survey:
    """Count detections by distance band, with zeros wherever a visit found nothing.

    A distance on a break is in the nearer band. Detections outside the breaks are outside the plot, and left out.

    Args:
        detections: A row for each animal found: its distance, its `site`, and its `season` and `visit` if `visits`
            has those. With a `count` column, a row stands for that many animals.
        visits: A row for each visit made, including those that found nothing: `site`, optionally `season` and
            `visit`, and any covariates.
        breaks: The edges of the bands, as given to `Distance`.
        distance: The column of distances.
    """
    edges = np.array(checked_breaks(breaks))
    found = _with_roles("detections", detections)
    made = _with_roles("visits", visits)
    for name in {"category", "count"} & set(made.columns):
        raise InputError(f"visits has a {name} column, which bin_distances makes itself. Drop it or rename it.")
    visit = _visit_of(found, made)
    distances = _distances(found, distance)
    distances = _onto_breaks(distances, edges, found[distance].to_numpy().dtype, np.asarray(breaks).dtype)
    animals = np.ones(len(found))
    if "count" in found and len(found):
        animals = read_counts(found["count"], Source(), lambda row: f"site {found['site'].iloc[row]}")
        if np.isnan(animals).any():
            raise InputError(f"Row {found.index[np.isnan(animals).argmax()]} of detections has no count.")
    bands = len(edges) - 1
    inside = (distances >= edges[0]) & (distances <= edges[-1])
    if len(found) and not inside.any():
        raise InputError(
            f"No distance lies between the breaks {edges[0]:g} and {edges[-1]:g}: they run from {distances.min():g} "
            f"to {distances.max():g}. Check that both are in the same units."
        )
    cell = visit * bands + np.maximum(np.searchsorted(edges, distances) - 1, 0)
    table = made.take(np.arange(len(made)).repeat(bands)).assign(
        category=np.tile(np.arange(1, bands + 1), len(made)),
        count=np.bincount(cell[inside], animals[inside], len(made) * bands),
    )
    return Survey.from_long(table)


def _onto_breaks(distances: np.ndarray, edges: np.ndarray, *stored_as: np.dtype) -> np.ndarray:
    """Move onto a break each distance that only rounding parts from it: 0.9 is a little more than 3 × 0.3."""
    rounding = max([1e-12, *(2 * float(np.finfo(kind).eps) for kind in stored_as if kind.kind == "f")])
    nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, distances)]
    return np.where(np.abs(distances - nearest) <= rounding * nearest, nearest, distances)


def _with_roles(argument: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with its key columns named in lower case."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{argument} must be a pandas DataFrame, not {type(table).__name__}.")
    table = table.rename(columns=lambda name: str(name).lower() if str(name).lower() in ROLES else name)
    if "site" not in table or not table.columns.is_unique:
        raise InputError(f"{argument} needs one site column, and no two columns of the same name.")
    return table


def _visit_of(found: pd.DataFrame, made: pd.DataFrame) -> np.ndarray:
    """The row of `made` that each detection belongs to."""
    keys = [key for key in ("site", "season", "visit") if key in made or key in found]
    for key in keys:
        if key not in made or key not in found:
            raise InputError(f"Only one of detections and visits has a {key} column. Give it to both.")
    index = pd.MultiIndex.from_frame(made[keys])

    def label(table: pd.DataFrame, row: np.intp) -> str:
        return ", ".join(f"{key} {table[key].iloc[row]}" for key in keys)

    if not index.is_unique:
        raise InputError(f"visits has duplicate rows for {label(made, index.duplicated().argmax())}. Keep one.")
    visit = index.get_indexer(pd.MultiIndex.from_frame(found[keys]))
    if (visit < 0).any():
        raise InputError(f"There is a detection at {label(found, visit.argmin())}, which visits has no row for.")
    return visit


def _distances(found: pd.DataFrame, column: str) -> np.ndarray:
    if column not in found:
        raise unknown("distance column", column, found.columns)
    distances = pd.to_numeric(found[column], errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = ~(np.isfinite(distances) & (distances >= 0))
    if wrong.any():
        row = wrong.argmax()
        raise InputError(
            f"Column {column!r} has {found[column].iloc[row]} in row {found.index[row]} of detections. Every "
            "detection needs a distance of 0 or more. A visit that found nothing belongs in visits alone."
        )
    return distances
