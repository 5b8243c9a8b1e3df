"""The distance band of each sighting."""

import numpy as np
import pandas as pd

from nmix_jax.data.method import checked_breaks
from nmix_jax.data.tables.cells import MISSING_NUMBER, is_number, without_codes
from nmix_jax.data.tables.labels import Labels
from nmix_jax.data.tables.numerals import parse_numbers
from nmix_jax.data.tables.source import Source
from nmix_jax.data.tables.text import text_of, without
from nmix_jax.errors import InputError, warn


def bands_of(
    column: pd.Series,
    breaks: object,
    animals: np.ndarray,
    counted: bool,
    visit: np.ndarray,
    source: Source,
    quiet: bool,
) -> tuple[Labels, np.ndarray]:
    """Each row's band, and its `animals`, which become 0 outside the breaks and where a blank marks an empty visit.

    `counted` is whether the table gave those numbers. A distance on a break is in the nearer band.
    """
    edges = np.array(checked_breaks(breaks))
    distances = _distances(column, source)
    blank = np.isnan(distances)
    found = np.bincount(visit[~blank], minlength=visit.max(initial=0) + 1)[visit] > 0
    repeated = np.bincount(visit, minlength=1)[visit] > 1
    lost = blank & ((animals > 0) if counted else (found | repeated))
    if counted:
        lost |= blank & found & np.isnan(animals)
    if lost.any():
        raise InputError(
            f"The sighting in {source.row(column, int(lost.argmax()))} has no distance. A blank distance marks a visit "
            "that found nothing, so it must be that visit's only row, with no count. Fill it in, or delete the row."
        )
    stored_as = column.to_numpy().dtype if is_number(column) else np.dtype(float)
    distances = _onto_breaks(distances, edges, stored_as, np.asarray(breaks).dtype)
    inside = (distances >= edges[0]) & (distances <= edges[-1])
    outside = ~inside & ~blank
    if outside.any() and not inside.any():
        raise InputError(
            f"No distance lies between the breaks {edges[0]:g} and {edges[-1]:g}: they run from "
            f"{np.nanmin(distances):g} to {np.nanmax(distances):g}. Check that both are in the same units."
        )
    if outside.any() and not quiet:
        warn(
            f"Left out {outside.sum():,} of {(~blank).sum():,} sightings, which lie outside the breaks {edges[0]:g} "
            f"to {edges[-1]:g}."
        )
    band = np.where(inside, np.maximum(np.searchsorted(edges, distances) - 1, 0), 0)
    return Labels(band, pd.Index(np.arange(1, len(edges)))), np.where(inside, animals, 0)


def _distances(column: pd.Series, source: Source) -> np.ndarray:
    """NaN where the cell is blank."""
    stray = np.zeros(len(column), bool)
    if is_number(column) or not len(column):
        distances = column.to_numpy(np.float64, na_value=np.nan)
    else:
        parsed = parse_numbers(without(text_of(column), MISSING_NUMBER + source.missing), column, source, expected=True)
        assert parsed is not None
        distances, stray = parsed
    distances = without_codes(distances, source)
    if (wrong := stray | (distances < 0) | np.isinf(distances)).any():
        raise InputError(f"{source.first_cell(column, wrong)}. A distance must be a number of 0 or more.")
    return distances


def _onto_breaks(distances: np.ndarray, edges: np.ndarray, *stored_as: np.dtype) -> np.ndarray:
    """Move onto a break each distance that only rounding parts from it: 0.9 is a little more than 3 × 0.3."""
    rounding = max([1e-12, *(2 * float(np.finfo(kind).eps) for kind in stored_as if kind.kind == "f")])
    nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, distances)]
    return np.where(np.abs(distances - nearest) <= rounding * nearest, nearest, distances)
