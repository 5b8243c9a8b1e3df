"""The species of a community: their labels, their counts side by side, and their traits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from nmix_jax.data.tables.cells import TypedColumn, read_covariate
from nmix_jax.data.tables.labels import Labels, read_labels
from nmix_jax.data.tables.source import ROW_NAMES, Source, as_names, find, listed, show
from nmix_jax.data.tables.text import text_of
from nmix_jax.errors import InputError, warn

Species = str | Sequence[str] | None
"""The name of a column of species, or a list of species."""

MOST_COUNTS = 10**8


def named_species(names: Sequence[str]) -> pd.Index:
    """Those in a user's list."""
    labels = pd.Index(as_names(names, "species"))
    if not len(labels):
        raise InputError("species is empty. List one or more, or name the column that holds them.")
    if labels.has_duplicates:
        raise InputError(f"species lists {show(labels[labels.duplicated()][0])} twice.")
    return labels


def require_room(rows: int, species: int) -> None:
    if rows * species > MOST_COUNTS:
        raise InputError(
            f"{rows:,} counts for each of {species:,} species are over the limit of {MOST_COUNTS:,}. Check that the "
            "species column is the right one."
        )


def for_each_species(
    species: pd.Index, keys: Mapping[str, Labels], counts: np.ndarray, covariates: Mapping[str, TypedColumn]
) -> tuple[dict[str, Labels], np.ndarray, dict[str, TypedColumn]]:
    """From counts shaped (rows, species) to a row for each count."""
    require_room(*counts.shape)
    row = np.arange(len(counts)).repeat(len(species))
    repeated = {role: key.take(row) for role, key in keys.items()}
    repeated["species"] = Labels(np.tile(np.arange(len(species)), len(counts)), species)
    return repeated, counts.ravel(), {name: values[row] for name, values in covariates.items()}


def doubt_absent_rows(keys: Mapping[str, Labels]) -> None:
    """Warn if a visit has rows for some species and not for others, which is often how zeros are left out."""
    species = keys["species"]
    visit = pd.MultiIndex.from_arrays([key.codes for role, key in keys.items() if role != "species"]).factorize()[0]
    expected = (visit.max() + 1) * len(species.labels)
    if len(visit) < expected:
        rarest = species.labels[np.bincount(species.codes).argmin()]
        warn(
            f"Some species, such as {show(rarest)}, have no row for a visit that others have: "
            f"{expected - len(visit):,} of {expected:,} are absent. They are taken as not surveyed. If they were "
            "looked for and not seen, that makes abundance far too high: add rows of zeros, or read the table as "
            "sightings, with visits=."
        )


def trait_columns(species: pd.Index, columns: dict[str, pd.Series], source: Source) -> dict[str, TypedColumn]:
    """Each trait, in the order of `species`. The table may have other species too."""
    name = find("species", columns) or (ROW_NAMES if ROW_NAMES in columns else None)
    if name is None:
        raise InputError(f"The traits need a column 'species'. They have: {listed(columns, 20)}.")
    column = columns.pop(name)
    columns.pop(ROW_NAMES, None)
    found = read_labels(column, "species", source)
    labels = pd.Index(text_of(pd.Series(found.labels)).to_pylist()).take(found.codes)
    wanted = pd.Index(text_of(pd.Series(species)).to_pylist())
    if (twice := labels.duplicated() & labels.isin(wanted)).any():
        raise InputError(f"{source.first_cell(column, twice)}, which has a row of traits already. Keep one.")
    own = np.flatnonzero(labels.isin(wanted))
    rows = labels[own].get_indexer(wanted)
    if (rows < 0).any():
        raise InputError(f"The traits have no row for {listed(species[rows < 0])}. Add them, spelt as in the survey.")
    return {trait: read_covariate(cells.iloc[own[rows]], source) for trait, cells in columns.items()}
