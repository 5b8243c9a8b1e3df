"""From a list of detections and their distances to counts by band."""

from collections.abc import Sequence

import pandas as pd

from nmix_jax.data.method import checked_breaks
from nmix_jax.data.survey import Survey, from_table
from nmix_jax.data.tables.sightings import in_memory, sightings_table
from nmix_jax.data.tables.species import Species


def bin_distances(
    detections: pd.DataFrame,
    visits: pd.DataFrame | None,
    breaks: Sequence[float],
    *,
    distance: str = "distance",
    group_size: str | None = None,
    species: Species = None,
) -> Survey:
    """Count detections by distance band, with zeros wherever a visit found nothing.

    A distance on a break is in the nearer band. Detections outside the breaks are outside the plot, and left out.

    Args:
        detections: A row for each animal found: its distance, its `site`, and its `season` and `visit` if `visits`
            has those. With a `count` column, a row stands for that many animals. A visit that found nothing may
            have one row, with a blank distance.
        visits: A row for each visit made, including those that found nothing: `site`, optionally `season` and
            `visit`, and any covariates. With None, the visits are those that the detections name.
        breaks: The edges of the bands, as given to `Distance`.
        distance: The column of distances.
        group_size: The column of each detection's size. Groups are then counted, for `animals` to turn into animals.
        species: For a community, the column of species; or a list of species, from the column `species`.
    """
    checked_breaks(breaks)
    made = None if visits is None else in_memory(visits)
    seen = in_memory(detections, may_be_empty=True)
    return from_table(
        sightings_table(seen, made, {}, breaks, distance, quiet=True, species=species, group_size=group_size)
    )
