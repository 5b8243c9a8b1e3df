"""Reshape a table whose visits, seasons or categories run across its columns into the long form."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nmix_jax.data.method import FieldMethod
from nmix_jax.data.tables.across import (
    Across,
    Columns,
    count_columns,
    evident_counts,
    evident_visits,
    named_axis,
)
from nmix_jax.data.tables.cells import TypedColumn, read_counts, read_covariate
from nmix_jax.data.tables.labels import read_labels
from nmix_jax.data.tables.long import LongTable, in_order, read_keys, sort_rows
from nmix_jax.data.tables.source import ROW_NAMES, Source, listed, take_roles
from nmix_jax.data.tables.species import Species
from nmix_jax.data.tables.totals import check_wide_totals
from nmix_jax.data.tables.wide_covariates import Members, covariates_across, replaced_columns, stack
from nmix_jax.data.tables.wide_guesses import (
    doubt_columns_left_over,
    doubt_guessed_counts,
    doubt_row_numbers,
    doubt_years_as_visits,
    evident_sites,
)
from nmix_jax.errors import InputError


def wide_table(
    columns: dict[str, pd.Series],
    counts: Columns | None,
    given: Mapping[str, str | None],
    visit_covariates: Mapping[str, Columns] | None,
    source: Source,
    *,
    across: Columns | None = None,
    banded: bool = False,
    species: Species = None,
) -> LongTable:
    """The canonical form of a table with several columns of counts. If `banded`, it has several distance bands."""
    if not isinstance(species, str | None):
        raise InputError("A wide table needs a row for each site and species. Name their column with species=.")
    named = {role: given.get(role) for role in ("site", "season", "category")}
    roles = take_roles(columns, named | ({"species": species} if species else {}))
    guessed = counts is None
    numbered_visits = evident_visits(columns) is not None
    if counts is None and (counts := evident_counts(columns)) is None:
        raise InputError(
            "Say which columns hold the counts with counts=, as a list in visit order or as their shared "
            f"prefix. The columns are: {listed(columns, 20)}."
        )
    banded = banded and "category" not in roles
    if guessed and across is None and not banded and (axis := named_axis(str(counts), columns)) not in roles:
        across = axis
    layout = count_columns(columns, counts, across, roles, banded)
    if "visit" not in layout.labels:
        roles |= take_roles(columns, {"visit": None})
    count_cells = [columns.pop(name) for name in layout.names]
    row_names = columns.pop(ROW_NAMES, None)
    rows = count_cells[0].index
    if "site" not in roles and guessed and not numbered_visits and (name := evident_sites(columns, bool(roles))):
        roles["site"] = columns.pop(name)
    numbered_by_row = False
    if "site" not in roles:
        if len(roles):
            raise InputError("A table with seasons, categories or species needs a site column. Name it with site=.")
        roles["site"], numbered_by_row = _sites_from_rows(rows, row_names, source)
    keys = read_keys(roles, source)
    sort_rows(keys, roles["site"], source, wide=True)

    # Row r of count column c is cell c * len(rows) + r of a stack of those columns.
    row = np.tile(np.arange(len(rows)), len(count_cells))
    column = np.arange(len(count_cells)).repeat(len(rows))
    families = covariates_across(visit_covariates, layout, columns)
    stacked = {name: _stacked(name, members, columns, source) for name, members in families.items()}
    replaced = replaced_columns(families, layout, stated=visit_covariates is not None)
    others = {name: cells for name, cells in columns.items() if name not in replaced}
    covariates = {name: read_covariate(cells, source)[row] for name, cells in others.items()}
    if clash := covariates.keys() & stacked.keys():
        raise InputError(f"{clash.pop()!r} names both a visit covariate and another column. Rename one.")
    values = [read_counts(cells, source, lambda at: f"site {keys['site'].name(at)}") for cells in count_cells]
    by_column = np.column_stack(values)
    check_wide_totals(by_column, count_cells, roles["site"], others.values(), source)
    if list(layout.labels) == ["visit"]:
        doubt_years_as_visits(layout.names)
        if guessed:
            doubt_guessed_counts(by_column, layout.names, stacked)
    if guessed:
        doubt_columns_left_over(str(counts), bool(layout.breaks), others)
    if numbered_by_row:
        doubt_row_numbers(others)
    cell_keys = {role: key.take(row) for role, key in keys.items()}
    for axis, labels in layout.labels.items():
        header = pd.Series(labels, pd.Index(layout.names), name=axis)
        cell_keys[axis] = read_labels(header, axis, replace(source, unit="the name")).take(column)
    return in_order(cell_keys, np.concatenate(values), covariates | stacked)._replace(method=_method(layout))


def _method(layout: Across) -> FieldMethod | None:
    return FieldMethod("the header", "distance", layout.breaks, units=layout.units) if layout.breaks else None


def _stacked(name: str, members: Members, columns: Mapping[str, pd.Series], source: Source) -> TypedColumn:
    """A covariate's value at each cell of the stack of counts."""
    distinct = [member for member in dict.fromkeys(members) if member is not None]
    rules = replace(source, text=(name,)) if set(distinct) & set(source.text) else source
    values = read_covariate(stack([columns[member] for member in distinct], name), rules)
    rows = len(values) // len(distinct)
    cells = [np.full(rows, -1) if own is None else distinct.index(own) * rows + np.arange(rows) for own in members]
    if None not in members:
        return values[np.concatenate(cells)]
    if isinstance(values, np.ndarray) and values.dtype == bool:
        values = pd.array(values, dtype="boolean")
    return pd.api.extensions.take(values, np.concatenate(cells), allow_fill=True)


def _sites_from_rows(rows: pd.Index, row_names: pd.Series | None, source: Source) -> tuple[pd.Series, bool]:
    """The sites of a table with no column of them, and whether they are only the numbers of its rows."""
    labelled = source.file is None and rows.dtype.kind == "O" and rows.is_unique
    if row_names is not None:  # R and pandas write these even when they are only numbers.
        return row_names.rename("site"), not labelled and bool(row_names.astype(str).str.isdigit().all())
    sites = rows.to_flat_index() if labelled else np.arange(1, len(rows) + 1)
    return pd.Series(sites, index=rows, name="site"), not labelled
