"""The covariates of a survey that R keeps beside a matrix of counts, spread over that matrix's cells."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmix_jax.data.read.robjects import RValue
from nmix_jax.data.tables.cells import TypedColumn, read_covariate
from nmix_jax.data.tables.source import Source, tidy
from nmix_jax.data.tables.wide_covariates import stack
from nmix_jax.errors import InputError, warn

SLOTS = {
    "siteCovs": ("site",),
    "abund.covs": ("site",),
    "coords": ("site",),
    "yearlySiteCovs": ("season",),
    "obsCovs": ("visit",),
    "det.covs": ("site", "visit"),
    "covs": ("site", "visit"),
    "offset": ("site", "visit"),
}
"""The parts that hold covariates, and what those may have a value for."""


@dataclass(frozen=True)
class Cells:
    """The cells of y, site by site.

    Attributes:
        sites: Its rows.
        seasons: Its runs of columns.
        each: The columns in a run.
        occasions: How many values an observation covariate has for each run.
        by_visit: Whether those are the run's columns. If not, they all describe each of its columns.
        occasion_of: Or else, the occasion of each column of a run.
    """

    sites: int
    seasons: int
    each: int
    occasions: int
    by_visit: bool
    occasion_of: tuple[int, ...] = ()

    @property
    def site(self) -> np.ndarray:
        return np.arange(self.sites).repeat(self.seasons * self.each)

    @property
    def season(self) -> np.ndarray:
        return np.tile(np.arange(self.seasons).repeat(self.each), self.sites)

    @property
    def within(self) -> np.ndarray:
        return np.tile(np.arange(self.each), self.sites * self.seasons)

    def per_site(self, level: str) -> int:
        return {"site": 1, "season": self.seasons, "visit": self.seasons * self.occasions}[level]

    def spread(self, name: str, values: TypedColumn, level: str) -> dict[str, TypedColumn]:
        """A value for each cell. A covariate of the occasions of one sample becomes wind.1, wind.2, ..."""
        sample = self.site * self.seasons + self.season
        if level == "site":
            return {name: values[self.site]}
        if level == "season" or self.occasions == 1:
            return {name: values[sample]}
        if self.occasion_of:
            return {name: values[sample * self.occasions + np.array(self.occasion_of)[self.within]]}
        if self.by_visit:
            return {name: values}
        return {f"{name}.{at + 1}": values[sample * self.occasions + at] for at in range(self.occasions)}


def frame_covariates(
    slots: Mapping[str, RValue], cells: Cells, lines: bool, source: Source
) -> tuple[dict[str, TypedColumn], str]:
    """Every covariate at each cell, and the name of the one that holds the lengths of `lines`, or an offset."""
    covariates: dict[str, TypedColumn] = {}
    size = ""
    for slot, levels in (SLOTS | {"tlength": ("site",)} if lines else SLOTS).items():
        for name, part in _named_parts(slot, slots[slot], source) if slot in slots else ():
            flat = _site_by_site(name, part, cells.sites, slot in ("offset", "tlength"))
            level = next((level for level in levels if len(flat) == cells.sites * cells.per_site(level)), None)
            if level is None:
                wanted = " or ".join(dict.fromkeys(f"{cells.per_site(level)}" for level in levels))
                raise InputError(
                    f"{name!r} in {slot} of {source.title} has {len(flat):,} values, but needs {wanted} for each of "
                    f"the {cells.sites:,} rows of y."
                )
            values = read_covariate(flat.set_axis(pd.RangeIndex(1, len(flat) + 1)), source)
            if name in covariates:
                first = next(iter(cells.spread(name, values, level).values()))
                if not pd.Series(first).astype(object).equals(pd.Series(covariates[name]).astype(object)):
                    renamed = f"{name}_{slot.replace('.', '_')}"
                    warn(
                        f"{source.title} has two different covariates {name!r}. That in {slot} is read as {renamed!r}."
                    )
                    name = renamed
            covariates = cells.spread(name, values, level) | covariates
            if slot in ("offset", "tlength"):
                size = name
    return dict(reversed(covariates.items())), size


def _named_parts(slot: str, value: RValue, source: Source) -> Iterator[tuple[str, RValue | pd.Series]]:
    """Each covariate of a data frame, a list or a matrix."""
    if slot in ("offset", "tlength"):
        yield slot, value
        return
    parts: list[tuple[str, RValue | pd.Series]]
    if value.is_list:
        parts = [(name, part) for name, part in value.items() if "sfc" not in part.classes]
    else:
        columns = value.columns() if len(value.shape) == 2 else []
        parts = list(zip(value.labels(1) or [""] * len(columns), columns, strict=True)) if columns else [("", value)]
    if slot == "coords" and len(parts) == 2:
        parts = [(name or axis, part) for axis, (name, part) in zip("xy", parts, strict=True)]
    for name, part in parts:
        if not name.strip():
            raise InputError(
                f"{slot} in {source.title} has a covariate with no name. Make it a data frame or named list."
            )
        yield tidy(name), part


def _site_by_site(name: str, part: RValue | pd.Series, sites: int, shared: bool) -> pd.Series:
    """A covariate's values, the first site's first. If it is `shared`, one value serves every site."""
    if isinstance(part, pd.Series):
        return part.rename(name)
    if not (part.is_vector or part.is_frame) or len(part.shape) > 2:
        raise InputError(f"The covariate {name!r} must be a vector, or a matrix with a row for each site.")
    columns = part.columns()
    if len(columns) == 1:
        return (columns[0].repeat(sites) if shared and len(columns[0]) == 1 else columns[0]).rename(name)
    if part.shape[0] != sites:
        raise InputError(f"The covariate {name!r} has {part.shape[0]:,} rows, and y has {sites:,}.")
    return stack(columns, name).iloc[np.arange(sites * len(columns)).reshape(-1, sites).T.ravel()]
