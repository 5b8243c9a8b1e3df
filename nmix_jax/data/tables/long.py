"""Check a long table and put it in canonical form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nmix_jax.data.method import FieldMethod
from nmix_jax.data.tables.cells import TypedColumn, is_number, may_be_text, read_counts, read_covariate
from nmix_jax.data.tables.labels import Labels, read_labels
from nmix_jax.data.tables.source import KEYS, ROLES, ROW_NAMES, SORTED_BY, Source, absent, find, require, take_roles
from nmix_jax.data.tables.species import Species, doubt_absent_rows, for_each_species, named_species
from nmix_jax.data.tables.text import text_of, without
from nmix_jax.data.tables.totals import check_long_totals, check_total_labels
from nmix_jax.errors import InputError, warn

_LEAST_AGREEING = 3
"""Fewer sites can list their visits alike by chance."""


class LongTable(NamedTuple):
    """The canonical long table, and the labels of each of its key columns. The other two are those of `Survey`."""

    frame: pd.DataFrame
    keys: dict[str, Labels]
    listing: tuple[int, ...] = ()
    method: FieldMethod | None = None


def long_table(
    columns: dict[str, pd.Series],
    given: Mapping[str, str | None],
    source: Source,
    *,
    planned: bool = False,
    margins: bool = True,
    species: Species = None,
) -> LongTable:
    """The canonical form of a table with one row per count, or per visit if `species` lists its count columns.

    A `planned` one needs no counts. Without `margins`, it is for the caller to look for totals among the counts.
    """
    if not isinstance(species, str | None):
        return _side_by_side(columns, given, named_species(species), source)
    names = list(columns)
    roles = take_roles(columns, {role: given.get(role) for role in ROLES} | ({"species": species} if species else {}))
    for role in ("site",) if planned else ("count", "site"):
        if role not in roles:
            raise absent(role, names, source)
    keys = _keys_with_protocol(roles, columns, source)
    if "count" in roles:
        counts = read_counts(roles["count"], source, lambda row: f"site {keys['site'].name(row)}")
    else:
        counts = np.zeros(len(roles["site"]))
    order = sort_rows(keys, roles["site"], source)
    if planned:
        counts = np.where(np.isnan(counts), np.nan, 0.0)
    elif margins:
        check_long_totals(counts, keys, roles, source)
    columns.pop(ROW_NAMES, None)
    covariates = {name: read_covariate(columns.pop(name), source)[order] for name in list(columns)}
    keys = {role: key.take(order) for role, key in keys.items()}
    return assemble(keys, counts[order], covariates)._replace(listing=listing_of(keys, order))


def _keys_with_protocol(
    roles: dict[str, pd.Series], columns: dict[str, pd.Series], source: Source
) -> dict[str, Labels]:
    """Protocols may number their visits alike, and only some may have categories. The others' become category 1."""
    name = find("protocol", columns)
    if name is None:
        return read_keys(roles, source)
    if "category" in roles:
        blank = np.asarray(without(text_of(roles["category"]), ("", "NA")).is_null())
        protocol = pd.factorize(columns[name], use_na_sentinel=False)[0]
        if (none := (np.bincount(protocol, ~blank) == 0)[protocol]).any():
            labels = roles["category"] if is_number(roles["category"]) else roles["category"].astype(object)
            roles["category"] = labels.mask(none, 1 if is_number(labels) else "1")
    keys = read_keys(roles, source)
    if pd.MultiIndex.from_arrays([key.codes for key in keys.values()]).is_unique:
        return keys
    roles["protocol"] = columns.pop(name)
    return read_keys(roles, source)


def _side_by_side(
    columns: dict[str, pd.Series], given: Mapping[str, str | None], species: pd.Index, source: Source
) -> LongTable:
    """Of a table with a column of counts for each species."""
    if given.get("count"):
        raise InputError("count= names one column of counts, and species= several. Give one or the other.")
    names = list(columns)
    cells = [columns.pop(require(name, columns, "species' count column")) for name in species]
    roles = take_roles(columns, {role: given.get(role) for role in KEYS})
    if "site" not in roles:
        raise absent("site", names, source)
    keys = _keys_with_protocol(roles, columns, source)
    counts = np.column_stack([read_counts(own, source, lambda row: f"site {keys['site'].name(row)}") for own in cells])
    order = sort_rows(keys, roles["site"], source)
    check_long_totals(np.where(np.isnan(counts).all(1), np.nan, np.nansum(counts, 1)), keys, roles, source)
    columns.pop(ROW_NAMES, None)
    covariates = {name: read_covariate(own, source) for name, own in columns.items()}
    listing = listing_of({role: key.take(order) for role, key in keys.items()}, order)
    return in_order(*for_each_species(species, keys, counts, covariates))._replace(listing=listing)


def listing_of(keys: Mapping[str, Labels], order: NDArray[np.intp]) -> tuple[int, ...]:
    """One site's visits as the table listed them, if every site with as many lists its own likewise.

    `keys` are sorted, and `order` has each sorted row's place in the table.
    """
    if "visit" not in keys:
        return ()
    visit = keys["visit"].codes
    samples = [keys[role].codes for role in ("site", "species", "season", "protocol") if role in keys]
    new_sample = np.abs(np.diff(samples, prepend=-1)).sum(0) > 0
    starts = np.flatnonzero(new_sample | (np.diff(visit, prepend=-1) != 0))
    sample = np.cumsum(new_sample[starts]) - 1
    sizes = np.bincount(sample)
    shared = np.flatnonzero(np.bincount(sizes) >= _LEAST_AGREEING)
    if not len(shared):
        return ()
    starts = starts[sizes[sample] == shared[-1]].reshape(-1, shared[-1])
    listings = np.argsort(order[starts], axis=1)
    return tuple(visit[starts[0, listings[0]]].tolist()) if (listings == listings[0]).all() else ()


def read_keys(roles: Mapping[str, pd.Series], source: Source) -> dict[str, Labels]:
    """The labels of each key column present."""
    keys = {role: read_labels(roles[role], role, source) for role in SORTED_BY if role in roles}
    check_total_labels(keys, roles, source)
    return keys


def sort_rows(keys: Mapping[str, Labels], site: pd.Series, source: Source, *, wide: bool = False) -> NDArray[np.intp]:
    """The order of the rows by site, season, visit and category. No two may agree on all of those."""
    rank = np.zeros(len(site), dtype=np.int64)
    for key in keys.values():
        if int(rank.max()) >= 2**62 // len(key.labels):
            rank = np.unique(rank, return_inverse=True)[1]
        rank = rank * len(key.labels) + key.codes
    order = np.argsort(rank, kind="stable")
    repeated = np.diff(rank[order]) == 0
    if repeated.any():
        at = int(repeated.argmax())
        first, second = order[at : at + 2].tolist()
        which = ", ".join(f"{role} {key.name(first)}" for role, key in keys.items())
        others = [role for role in ("season", "category", "species") if role not in keys]
        if wide or "visit" in keys:
            fix = "Delete or correct one of them"
            if others:
                fix += f", or name the column that tells them apart with {'= or '.join(others)}="
        else:
            fix = "If they are repeat visits, add a visit column that numbers them, or name it with visit="
        more = f" ({int(repeated.sum())} duplicates in all)" if repeated.sum() > 1 else ""
        raise InputError(
            f"There are duplicate rows for {which}: {source.unit} {site.index[first]} and "
            f"{source.row(site, second)}{more}. {fix}."
        )
    _doubt_spelling(keys)
    if "species" in keys:
        doubt_absent_rows(keys)
    return order


def _doubt_spelling(keys: Mapping[str, Labels]) -> None:
    """Warn when sites differ only in letter case and their visits fit together as one site's would."""
    sites = keys["site"]
    if not may_be_text(sites.labels) or len(keys) == 1:
        return
    merged, distinct = pd.factorize(sites.labels.str.lower())
    if len(distinct) == len(sites.labels):
        return
    rows = pd.DataFrame({role: key.codes for role, key in keys.items()}).assign(site=merged[sites.codes])
    clashing = rows["site"][rows.duplicated()].to_numpy()
    suspects = np.setdiff1d(np.flatnonzero(np.bincount(merged) > 1), clashing)
    if len(suspects):
        one, other = sites.labels[merged == suspects[0]][:2]
        warn(f"Sites {one!r} and {other!r} are read as different sites. If they are one, spell them alike.")


def in_order(
    keys: Mapping[str, Labels], counts: NDArray[np.float64], covariates: Mapping[str, TypedColumn]
) -> LongTable:
    """`assemble` for checked columns whose rows are in any order."""
    order = np.lexsort([keys[role].codes for role in reversed(SORTED_BY) if role in keys])
    ordered = {name: values[order] for name, values in covariates.items()}
    return assemble({role: key.take(order) for role, key in keys.items()}, counts[order], ordered)


def assemble(
    keys: Mapping[str, Labels], counts: NDArray[np.float64], covariates: Mapping[str, TypedColumn]
) -> LongTable:
    """Join checked, sorted columns. A covariate that bears a role's name gains the suffix `_original`."""
    keys = {"visit": Labels(np.zeros(len(counts), dtype=np.intp), pd.Index([1])), **keys}
    if "species" in keys:  # As a factor, so that no formula takes their codes for a measurement.
        keys["species"] = keys["species"]._replace(declared=True)
    data = {role: keys[role].column(role) for role in SORTED_BY if role in keys}
    data["count"] = counts
    for name, values in covariates.items():
        label = name
        while label in ROLES or label in keys or (label != name and label in covariates):
            label += "_original"
        data[label] = values
    return LongTable(pd.DataFrame(data, copy=False), keys)
