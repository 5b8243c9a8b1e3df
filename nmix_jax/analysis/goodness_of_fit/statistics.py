"""Measures of misfit. Each is large when the model is wrong, and gets its p-value from a bootstrap."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nmix_jax.analysis.goodness_of_fit.parts import parts_of
from nmix_jax.analysis.goodness_of_fit.reference import Reference
from nmix_jax.data.community import real_sites, species_of, unstacked
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import site_columns
from nmix_jax.data.doubts.coordinates import coordinates_in_degrees
from nmix_jax.errors import InputError, warn

Locations: TypeAlias = Sequence[str] | pd.DataFrame | ArrayLike
_NEIGHBOURS = 8

MEANINGS = {
    "chi-square": "the counts vary more than the model expects",
    "Freeman-Tukey": "the counts vary more than the model expects",
    "within-site chi-square": "counts at the same site differ more than the model's detection allows",
    "KS marginal": "the counts do not have the distribution that the model gives them",
    "KS site_sum": "the sites' totals do not have the distribution that the model gives them",
    "KS observation": "the counts do not vary from visit to visit as the model's detection says",
    "Moran's I": "neighbouring sites are more alike than the model expects",
}


def statistics(
    reference: Reference, residuals: Mapping[str, np.ndarray], neighbours: np.ndarray | None
) -> pd.DataFrame:
    """Each test's `statistic`, and the `score` by which surveys are ranked, for each of the `parts_of` the survey.

    The size of a discrepancy depends on the parameters, which were fitted to the same counts. Ranked as it is,
    its p-values would crowd around a half, so its score is its ratio to its mean under the survey's own fit.
    """
    design = reference.design
    counts = np.array([design.counts, *(reference.simulate() for _ in range(_scaling_draws(reference)))])
    discrepancies = _discrepancies(reference, counts)
    found = {}
    for part, (_, _, rows, sites) in enumerate(parts_of(reference.result.model, design)):
        for name, by_row in discrepancies.items():
            sums = by_row[:, rows].sum(1)
            found[part, name] = sums[0], sums[0] / max(sums[1:].mean(), 1e-12)
        for kind, values in residuals.items():
            found[part, f"KS {kind}"] = (distance_from_normal(values[sites if kind == "site_sum" else rows]),) * 2
        if neighbours is not None:
            found[part, "Moran's I"] = (morans_i(residuals["site_sum"], neighbours, sites),) * 2
    return pd.DataFrame(list(found.values()), pd.MultiIndex.from_tuples(found), ["statistic", "score"])


def _scaling_draws(reference: Reference) -> int:
    """Fewer for a very large survey, to bound the memory. That costs power, but not validity."""
    return int(np.clip(2**22 // len(reference.design.rows), 4, 40))


def _discrepancies(reference: Reference, counts: np.ndarray) -> dict[str, np.ndarray]:
    """Each count's share, shaped as `counts` is: a whole survey in each row."""
    design = reference.design
    mean = np.maximum(reference.mean, 1e-12)
    found = {
        "chi-square": np.square(counts - mean) / mean,
        "Freeman-Tukey": np.square(np.sqrt(counts) - np.sqrt(mean)),
    }
    unit = reference.result.model.repeats(design)
    if np.bincount(unit).max() > 1:
        shared = mean * np.array([np.bincount(unit, x)[unit] for x in counts]) / np.bincount(unit, mean)[unit]
        found["within-site chi-square"] = np.square(counts - shared) / np.maximum(shared, 1e-12)
    return found


def distance_from_normal(values: np.ndarray) -> float:
    """The Kolmogorov-Smirnov statistic."""
    from scipy.special import ndtr

    ahead = np.arange(1, len(values) + 1) / len(values) - ndtr(np.sort(values))
    return float(max(ahead.max(), 1 / len(values) - ahead.min()))


def morans_i(values: np.ndarray, neighbours: np.ndarray, sites: np.ndarray | slice = np.s_[:]) -> float:
    """Over these `sites`, with equal weights on those in each row of `neighbours`."""
    centred = values - values[sites].mean()
    own = centred[sites]
    return float(own @ centred[neighbours[sites]].mean(1) / (own @ own))


def nearest_sites(design: Design, coordinates: Locations) -> np.ndarray:
    """For each surveyed site, the positions among them of its nearest others with the same species."""
    points = site_points(design, coordinates)[design.surveyed]
    lacking = ~np.isfinite(points).all(1)
    if lacking.any():
        raise InputError(f"Site {design.survey.sites[design.surveyed[lacking.argmax()]]} has no coordinates.")
    species = species_of(design.survey)[design.surveyed]
    members = [np.flatnonzero(species == own) for own in np.unique(species)]
    if any(len(np.unique(points[own], axis=0)) < 4 for own in members):
        raise InputError("Moran's I needs coordinates that put the sites in at least 4 different places.")
    for doubt in coordinates_in_degrees(_names(coordinates), points):
        warn(doubt)
    count = min(_NEIGHBOURS, *(len(own) // 3 for own in members))
    neighbours = np.empty((len(points), count), np.intp)
    for own in members:
        neighbours[own] = own[_nearest(points[own], count)]
    return neighbours


def _nearest(points: np.ndarray, count: int) -> np.ndarray:
    from scipy.spatial import KDTree

    nearest = KDTree(points).query(points, count + 1)[1]
    # Where sites share a place, a site need not come first in its own row, or be in it at all.
    itself_last = np.argsort(nearest == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(nearest, itself_last[:, :count], 1)


def _names(coordinates: Locations) -> list[str]:
    if isinstance(coordinates, pd.DataFrame):
        return [str(name) for name in coordinates.columns if name != "site"]
    named = isinstance(coordinates, list | tuple) and all(isinstance(name, str) for name in coordinates)
    return list(map(str, coordinates)) if named else ["x", "y"]  # type: ignore[arg-type]


def site_points(design: Design, coordinates: Locations) -> np.ndarray:
    """Those of each of the design's sites."""
    survey = unstacked(design.survey)
    table = coordinates
    if isinstance(table, list | tuple) and len(table) == 2 and all(isinstance(name, str) for name in table):
        table = site_columns(survey, table, "coordinates")
    elif isinstance(table, pd.DataFrame):
        table = table.set_index("site") if "site" in table.columns else table
        if not table.index.is_unique:
            raise InputError(f"coordinates has more than one row for site {table.index[table.index.duplicated()][0]}.")
        table = table.set_axis(table.index.astype(str)).reindex(survey.sites.astype(str))
    try:
        points = np.asarray(table, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != (len(survey.sites), 2):
        raise InputError(
            "coordinates must be the names of two numeric columns, such as ('x', 'y'); a table of two such "
            f"columns, labelled by site; or an array shaped ({len(survey.sites)}, 2)."
        )
    return points[real_sites(design.survey)]
