"""Surveys as R's packages keep them: unmarkedFrames, lists of the same parts, and spAbundance's lists.

Each has a matrix y with a row for each site. Its columns run season by season, and within a season over visits, passes,
bands or histories.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nmix_jax.data.method import FieldMethod, Protocol, checked_breaks
from nmix_jax.data.read.opening import reading_as
from nmix_jax.data.read.rcovariates import SLOTS, Cells, frame_covariates
from nmix_jax.data.read.robjects import RValue
from nmix_jax.data.read.rresponses import margin_columns, time_columns
from nmix_jax.data.tables.cells import TypedColumn, read_counts
from nmix_jax.data.tables.labels import Labels, read_labels
from nmix_jax.data.tables.long import LongTable, in_order
from nmix_jax.data.tables.source import ROLES, Source, as_names, listed, require, show
from nmix_jax.data.tables.species import Species, for_each_species, named_species
from nmix_jax.errors import InputError, unknown, warn

_PROTOCOLS: dict[str, Protocol] = {
    "unmarkedFrame": "",
    **dict.fromkeys(["unmarkedFramePCount", "unmarkedFrameGPC", "unmarkedFramePCO"], "counts"),
    **dict.fromkeys(["unmarkedFrameOccu", "unmarkedMultFrame", "unmarkedFrameGOccu"], "presence"),
    **dict.fromkeys(["unmarkedFrameMPois", "unmarkedFrameGMM", "unmarkedFrameMMO"], "cells"),
    **dict.fromkeys(["unmarkedFrameDS", "unmarkedFrameGDS", "unmarkedFrameDSO"], "distance"),
    "unmarkedFrameGDR": "distance-removal",
    "unmarkedFrameOccuTTD": "times",
}
_TYPES: dict[str, Protocol] = {"removal": "removal", "depDouble": "removal", "double": "histories"}
_MOST_FILLED = 10**7

Slots = Mapping[str, RValue]


def is_survey(value: RValue) -> bool:
    """Whether it is any unmarkedFrame, or a list of y and the parts that go with it."""
    if any(kind.startswith(("unmarkedFrame", "unmarkedMultFrame")) for kind in value.classes):
        return True
    if not value.is_list or value.classes:
        return False
    names = {name for name, _ in value.items()}
    return "y" in names and (len(names) == 1 or bool(names & {*SLOTS, "numPrimary", "dist.breaks"}))


def r_survey(value: RValue, site: str | None, species: Species, source: Source) -> LongTable:
    """The canonical table. `site` names a covariate that labels the sites.

    Of several species, a name picks one as a survey of its own. A list picks a community, and the default is all.
    """
    with reading_as("a survey", source.title):
        origin = next(iter(value.classes), "a list")
        if value.classes and origin not in _PROTOCOLS:
            raise InputError(
                f"{source.title} holds an {origin}, which is for a model that nmix_jax does not have. It reads: "
                f"{', '.join(_PROTOCOLS)}."
            )
        slots = value.attributes if value.classes else {name: part for name, part in value.items() if not part.is_null}
        return _table(slots, origin, site, species, source)


def _table(slots: Slots, origin: str, site: str | None, species: Species, source: Source) -> LongTable:
    if species is None and len(slots["y"].shape) == 3:
        species = slots["y"].labels(0) or None
    community = None if isinstance(species, str | None) else named_species(species)
    names = [species] if isinstance(species, str | None) else list(as_names(species, "species"))
    by_species = [_count_columns(slots["y"], name, source) for name in names]
    seasons = int(slots["numPrimary"].cells().iloc[0]) if "numPrimary" in slots else 1
    own: dict[str, TypedColumn] = {}
    margins: list[str] = []
    if _PROTOCOLS.get(origin) == "distance-removal":
        columns, margins, own = margin_columns(slots, seasons)
        by_species = [(columns, by_species[0][1], [])]
    elif _PROTOCOLS.get(origin) == "times":
        columns, own = time_columns(slots)
        by_species = [(columns, *by_species[0][1:])]
    y, site_names, column_names = by_species[0]
    if seasons < 1 or len(y) % seasons:
        raise InputError(f"y in {source.title} has {len(y)} columns, which cannot be shared among {seasons} seasons.")
    sites = len(y[0])
    each = len(y) // seasons
    counts = np.transpose(
        [[read_counts(column, source, lambda row: f"site {row + 1}") for column in cells] for cells, _, _ in by_species]
    )
    if margins:
        breaks = checked_breaks(slots["dist.breaks"].cells().tolist())
        method = FieldMethod(origin, "distance-removal", breaks, "point", _word(slots, "unitsIn"))
        categories = margins
    else:
        method, categories = _method(slots, origin, counts, column_names[:each], each, seasons)
    occasions = each
    if categories:
        occasions = 1 if method.protocol == "distance" else _occasions(slots, method, categories, seasons)
    intervals = tuple(int(label.split()[1]) - 1 if label.startswith("interval") else 0 for label in margins)
    cells = Cells(sites, seasons, each, max(intervals) + 1 if margins else occasions, not categories, intervals)
    covariates, size = frame_covariates(slots, cells, method.transect == "line", source)
    for name in own.keys() & covariates.keys():
        covariates[f"{name}_original"] = covariates.pop(name)
        warn(f"{source.title} has a covariate {name!r}, a name that its protocol needs. It is now '{name}_original'.")
    covariates |= own
    keys = {"site": _sites(covariates, site, site_names, cells, source)}
    within = pd.Series(categories or np.arange(1, each + 1), name="y")
    axis = "category" if categories else "visit"
    keys[axis] = read_labels(within, axis, source).take(cells.within)
    for name in covariates.keys() & set(ROLES):
        warn(f"{source.title} has a covariate {name!r}, a name that is reserved. In formulas it is '{name}_original'.")
    flat = counts.reshape(-1, len(by_species))
    if seasons > 1:
        times = _times(slots, cells, source)
        copied = filled = np.zeros(0, int)
        if "yearlySiteCovs" in slots:
            copied, filled = _unsurveyed_steps(times, cells, source)
        rows = np.append(np.arange(len(flat)), copied).astype(np.intp)
        keys = {role: key.take(rows) for role, key in keys.items()}
        covariates = {name: values[rows] for name, values in covariates.items()}
        labels = np.append(times[cells.site, cells.season], filled).astype(np.int64)
        periods = pd.Series(labels, cells.site[rows] + 1, name="primaryPeriod")
        keys["season"] = read_labels(periods, "season", source)
        flat = np.vstack([flat, np.full((len(copied), len(by_species)), np.nan)])
    stated = method.protocol or size
    parts = (keys, flat[:, 0], covariates) if community is None else for_each_species(community, keys, flat, covariates)
    return in_order(*parts)._replace(method=replace(method, size=size) if stated else None)


def _count_columns(y: RValue, species: str | None, source: Source) -> tuple[list[pd.Series], list[str], list[str]]:
    """The columns of y, and any names of its rows and its columns."""
    if not (y.is_vector or y.is_frame) or len(y.shape) > 3 or 0 in y.shape:
        raise InputError(f"y in {source.title} must be a matrix of counts, with a row for each site.")
    if len(y.shape) == 3:
        names = y.labels(0)
        if not names or species is None:
            raise InputError(
                f"y in {source.title} has three dimensions. If the first is the species, name them in dimnames(y). "
                "For several seasons, make y a matrix with their visits side by side, and give numPrimary."
            )
        if species not in names:
            raise unknown("species", species, names)
        own = y.cells().iloc[names.index(species) :: len(names)]
        columns = [own.iloc[start : start + y.shape[1]] for start in range(0, len(own), y.shape[1])]
        labels = y.labels(1), y.labels(2)
    elif species in y.labels(0) and len(y.shape) == 2:  # Species by sites, with one visit.
        columns = [y.cells().iloc[y.labels(0).index(str(species)) :: y.shape[0]]]
        labels = y.labels(1), []
    elif species is not None:
        raise InputError(f"{source.title} has one matrix of counts, with no row named {species!r}. Leave it out.")
    else:
        columns = y.columns()
        labels = y.labels(0), y.labels(1) if len(y.shape) > 1 else []
    rows = pd.RangeIndex(1, len(columns[0]) + 1)
    return [column.set_axis(rows).rename(f"y[, {at}]") for at, column in enumerate(columns, 1)], *labels


def _word(slots: Slots, *names: str) -> str:
    """The text in the first of these slots that has any."""
    return next((str(slots[name].cells().iloc[0]) for name in names if name in slots and slots[name].shape[0]), "")


def _method(
    slots: Slots, origin: str, counts: np.ndarray, names: list[str], each: int, seasons: int
) -> tuple[FieldMethod, list[str]]:
    """The protocol, and the category of each of a season's columns, unless they are visits."""
    protocol = _PROTOCOLS.get(origin, "")
    if "dist.breaks" in slots:
        breaks = checked_breaks(slots["dist.breaks"].cells().tolist())
        if len(breaks) != each + 1:
            raise InputError(f"dist.breaks has {len(breaks)} edges, but y has {each} bands. It needs {each + 1}.")
        method = FieldMethod(origin, "distance", breaks, _word(slots, "survey"), _word(slots, "unitsIn"))
        return method, [str(band) for band in range(1, each + 1)]
    kind = _word(slots, "samplingMethod", "type")
    if kind == "double":
        if each != 3:
            raise InputError(f"Two independent observers make 3 columns of y in each season, and it has {each}.")
        return FieldMethod(origin, "histories"), ["h10", "h01", "h11"]
    if kind in _TYPES:
        return FieldMethod(origin, _TYPES[kind]), []
    if protocol != "cells" and "piFun" not in slots:
        # unmarked reads any count above 0 as a presence, so such a frame may hold either.
        return FieldMethod(origin, "" if protocol == "presence" and (counts > 1).any() else protocol), []
    own = FieldMethod(origin, "cells", function=_word(slots, "piFun"))
    digits = [found[1] for name in names if (found := re.fullmatch("[hXy]?[._]?([01]{2,})", name))]
    if len(set(digits)) == each and len(set(map(len, digits))) == 1:
        return replace(own, protocol="histories"), [f"h{history}" for history in digits]
    if "obsToY" in slots and slots["obsToY"].shape == (each * seasons, each * seasons):
        reliance = np.column_stack(slots["obsToY"].columns())[:each, :each]
        if np.array_equal(reliance != 0, np.triu(np.ones((each, each), bool))):  # Each count relies on those before it.
            return replace(own, protocol="removal"), []
    return own, names if len(set(names)) == each else [str(cell) for cell in range(1, each + 1)]


def _occasions(slots: Slots, method: FieldMethod, categories: list[str], seasons: int) -> int:
    """How many values of an observation covariate a season has."""
    if "obsToY" in slots:
        return slots["obsToY"].shape[0] // seasons
    return len(categories[0]) - 1 if method.protocol == "histories" else len(categories)


def _sites(
    covariates: dict[str, TypedColumn], name: str | None, row_names: list[str], cells: Cells, source: Source
) -> Labels:
    """The labels in the covariate that names the sites, which is taken out; else y's row names; else 1, 2, 3, ..."""
    rows = pd.RangeIndex(1, cells.sites + 1)
    column = require(name, covariates, "site covariate") if name else "site"
    if column in covariates:
        own = pd.Series(covariates[column])
        labels = own.iloc[:: cells.seasons * cells.each].set_axis(rows).rename(column)
        if labels.is_unique and labels.notna().all() and own.nunique(dropna=False) == len(labels):
            found = read_labels(labels, "site", source)
            if len(found.labels) == cells.sites:
                del covariates[column]
                return found.take(cells.site)
        if name:
            example = show(labels[labels.duplicated()].iloc[0]) if not labels.is_unique else "some"
            raise InputError(f"site={name!r} must give each row of y its own label, and {example} is not one row's.")
    if row_names and all(label.strip() for label in row_names):
        found = read_labels(pd.Series(row_names, rows, name="rownames(y)"), "site", source)
        if len(found.labels) == cells.sites:
            return found.take(cells.site)
    return Labels(cells.site, pd.Index(np.arange(1, cells.sites + 1)))


def _times(slots: Slots, cells: Cells, source: Source) -> np.ndarray:
    """When each site's primary periods were, shaped (sites, seasons)."""
    if "primaryPeriod" not in slots:
        return np.tile(np.arange(1, cells.seasons + 1), (cells.sites, 1))
    if slots["primaryPeriod"].shape != (cells.sites, cells.seasons):
        raise InputError(f"primaryPeriod in {source.title} must be a {cells.sites} by {cells.seasons} matrix.")
    times = np.column_stack([column.to_numpy(float, na_value=np.nan) for column in slots["primaryPeriod"].columns()])
    with np.errstate(invalid="ignore"):
        wrong = ~((times % 1 == 0).all(1) & (np.abs(times) < 2**31).all(1) & (np.diff(times) > 0).all(1))
    if wrong.any():
        raise InputError(
            f"primaryPeriod in {source.title} has {listed(times[wrong.argmax()], 20)} in row {wrong.argmax() + 1}. "
            "Each row needs whole numbers that rise."
        )
    return times.astype(np.int64)


def _unsurveyed_steps(times: np.ndarray, cells: Cells, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """For each time that a site skips, the cell whose covariates drive the step out of it, and that time.

    As in unmarked, a period's covariates hold until the next. The first period's also hold before it.
    """
    span = int(times.max() - times.min()) + 1
    if span * cells.sites > max(_MOST_FILLED, times.size):
        raise InputError(
            f"primaryPeriod in {source.title} spans {span:,} steps at each of {cells.sites:,} sites, over the limit of "
            f"{_MOST_FILLED:,} in all. Count time in longer steps."
        )
    surveyed = np.zeros((cells.sites, span), bool)
    surveyed[np.arange(cells.sites)[:, None], times - times.min()] = True
    site, step = np.nonzero(~surveyed)
    period = np.maximum(surveyed.cumsum(1)[site, step] - 1, 0)
    return (site * cells.seasons + period) * cells.each, step + times.min()
