"""Coordinates that are angles, between which a straight line is not a distance."""

import re
from collections.abc import Sequence

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.fields import Field
from nmix_jax.data.tables.names import name_words
from nmix_jax.data.tables.source import listed

_ANGLE_NAME = re.compile(
    r"(?:\b|decimal|dec|dd|gps)(?:lat|lon|long|lng|latitude|longitude|deg|degrees|wgs)(?:dd|deg|dec|wgs)?\b|\bdd\b"
)
_LENGTH_NAME = re.compile(r"\b[xy]?(?:m|km|met(?:re|er)s?|kilomet(?:re|er)s?|ft|feet|miles?|utm[xyen]?)\b")


def coordinates_in_degrees(names: Sequence[str], points: np.ndarray) -> list[str]:
    """Notice longitude and latitude, by name or as fractions that lie where degrees would.

    `points` has a row for each site and a column for each of `names`.
    """
    plane = points[:, :2]
    reach = np.abs(plane).max(0)
    extent = np.ptp(plane, axis=0).max()
    if reach.max() > 360 or reach.min() > 90:
        return []
    words = [name_words(name) for name in names]
    if all(_LENGTH_NAME.search(name) for name in words[:2]):
        return []
    named = any(_ANGLE_NAME.search(name) for name in words)
    fractions = plane.shape[1] == 2 and (plane % 1 > 0).mean() > 0.5
    small_patch = 0 < extent <= 10 and reach.max() > 5 * extent
    if not (named or (fractions and (small_patch or _spans_continent(plane)))):
        return []
    return [
        f"The coordinates {listed(names)} look like degrees of longitude and latitude. Distances are straight lines in "
        "the coordinates' own units, and a degree east is shorter than a degree north. Project them to metres or "
        "kilometres."
    ]


def _spans_continent(plane: np.ndarray) -> bool:
    """A band of latitude well clear of the equator. A plot's own axes start near 0, or both at the same place."""
    low, high = np.abs(plane).min(0), np.abs(plane).max(0)
    extent = np.ptp(plane, axis=0)
    band = (low >= np.maximum(10, extent / 2)) & (high <= 85) & (extent <= high - low)
    apart = abs(plane[:, 0].mean() - plane[:, 1].mean()) > extent.min() / 2
    return bool(band.any() and apart and high.max() <= 180)


def fields_in_degrees(design: Design) -> list[str]:
    """The same for the coordinates of each field."""
    fields = [random.term for random in design.effects.values() if isinstance(random.term, Field)]
    planar = [(field, [" ".join(axis.columns) for axis in field.axes]) for field in fields if len(field.axes) == 2]
    return list(
        dict.fromkeys(doubt for field, names in planar for doubt in coordinates_in_degrees(names, field.surveyed))
    )
