"""Coordinates that are angles, between which a straight line is not a distance."""

import re
from collections.abc import Sequence

import numpy as np

from nmix_jax.data.source import listed

_ANGLE_NAME = re.compile(r"(?:^|[^a-z]|decimal|gps)(?:lat|lon|long|lng|latitude|longitude|deg|degrees|wgs)(?![a-z])")


def coordinates_in_degrees(names: Sequence[str], points: np.ndarray) -> list[str]:
    """Notice longitude and latitude, by name or as a small patch of fractions far from the origin.

    `points` has a row for each site and a column for each of `names`.
    """
    plane = points[:, :2]
    reach, extent = np.abs(plane).max(0), np.ptp(plane, axis=0).max()
    if reach.max() > 360 or reach.min() > 90:
        return []
    named = any(_ANGLE_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold()) for name in names)
    offset = plane.shape[1] == 2 and 0 < extent <= 10 and reach.max() > 5 * extent and (plane % 1 > 0).mean() > 0.5
    if not (named or offset):
        return []
    return [
        f"The coordinates {listed(names)} look like degrees of longitude and latitude. Distances are straight lines in "
        "the coordinates' own units, and a degree east is shorter than a degree north. Project them to metres or "
        "kilometres."
    ]
