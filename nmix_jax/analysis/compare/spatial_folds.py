"""Folds of neighbouring sites, for cross-validation."""

import numpy as np

from nmix_jax.analysis.goodness_of_fit.statistics import Locations, site_points
from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.models.model import whole_number


def spatial_folds(
    design: Design, folds: int | str, coordinates: Locations | None, block_size: float | None, rng: np.random.Generator
) -> np.ndarray:
    """The fold of each surveyed site. Sites that share a place share a fold."""
    if coordinates is None:
        raise InputError("block_size= needs coordinates=, the two columns that place each site.")
    count = whole_number("folds", folds, 2)
    points = site_points(design, coordinates)[design.surveyed]
    if (lacking := ~np.isfinite(points).all(1)).any():
        raise InputError(f"Site {design.survey.sites[design.surveyed[lacking.argmax()]]} has no coordinates.")
    if block_size is not None:
        if not isinstance(block_size, int | float | np.number) or not 0 < block_size < np.inf:
            raise InputError(f"block_size must be a number above 0, not {block_size!r}.")
        points = np.floor((points - points.min(0)) / block_size)
    places, place = np.unique(points, axis=0, return_inverse=True)
    if len(places) < count:
        raise InputError(
            f"folds={count} is more than the {len(places):,} {'blocks' if block_size else 'places'} with counts."
        )
    fold = _regions(places, count) if block_size is None else rng.permutation(len(places)) % count
    return fold[place.ravel()]


def _regions(places: np.ndarray, count: int) -> np.ndarray:
    """Compact regions with about as many places each: cut the longest way, and then each part likewise."""
    fold = np.zeros(len(places), int)
    if count > 1:
        centred = places - places.mean(0)
        longest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        first = count // 2
        near, far = np.split(np.argsort(centred @ longest, kind="stable"), [len(places) * first // count])
        fold[near] = _regions(places[near], first)
        fold[far] = first + _regions(places[far], count - first)
    return fold
