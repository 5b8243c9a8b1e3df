"""From a list of the animals seen, and of the visits made, to counts with their zeros."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.tables.bands import bands_of
from nmix_jax.data.tables.cells import TypedColumn, read_counts, read_covariate
from nmix_jax.data.tables.labels import Labels, read_labels
from nmix_jax.data.tables.long import LongTable, in_order, listing_of, read_keys, sort_rows
from nmix_jax.data.tables.names import name_words, names_year
from nmix_jax.data.tables.source import ROLES, ROW_NAMES, Source, columns_of, find, listed, require, show, take_roles
from nmix_jax.data.tables.species import MOST_COUNTS, Species, for_each_species, named_species, require_room
from nmix_jax.data.tables.text import text_of
from nmix_jax.errors import InputError, warn

GROUP_TOTALS = "animals"
_VISIT_KEYS = ("site", "season", "visit")
_GROUP_SIZE = re.compile(
    r"(?:(?:group|flock|cluster|herd|pod|school|party) ?)?size|n|no|nr|num|number|counts|total|abundance|quantity|"
    r"how many|individual ?count|(?:(?:n|no|num|number)(?: of)? ?)?(?:individuals|animals|birds|ind|indiv|seen)"
)
_SPECIES = re.compile(r"species(?: \w+)?|spp?|taxon|(?:common|scientific) name")
_OCCASION = re.compile(r"(?:round|survey|occasion|occ|replicate|rep|pass|session|period)(?: (?:no|num|number|id))?")
_MOST_OCCASIONS = 12


class Table(NamedTuple):
    """A table's columns, not yet typed."""

    columns: dict[str, pd.Series]
    source: Source


def in_memory(frame: pd.DataFrame, *, may_be_empty: bool = False) -> Table:
    return Table(columns_of(frame, Source(), may_be_empty=may_be_empty), Source())


class _Visits(NamedTuple):
    """The keys and covariates of each visit made, and the visit of each sighting."""

    keys: dict[str, Labels]
    covariates: dict[str, TypedColumn]
    of_sighting: np.ndarray
    listing: tuple[int, ...] = ()


def sightings_table(
    sightings: Table,
    visits: Table | None,
    given: Mapping[str, str | None],
    breaks: object = None,
    distance: str | None = None,
    *,
    quiet: bool = False,
    species: Species = None,
    group_size: str | None = None,
) -> LongTable:
    """The canonical form of a table with a row for each animal or group.

    With `breaks`, its distances make the categories, and it may stand for its own `visits`. A warning tells of
    any sightings or columns that are left out and might matter; if `quiet`, only of a column of species.
    """
    columns, source = sightings
    named = {role: given.get(role) for role in ROLES}
    if visits is not None:  # The sightings need not have a key that the visits can do without.
        named |= {role: None for role in _VISIT_KEYS[1:] if named[role] and not find(named[role], columns)}
    header = listed(columns, 20)
    column = species if isinstance(species, str) else "species"
    sizes = None if group_size is None else columns.pop(require(group_size, columns, "column of group sizes"))
    seen = None if species is None else columns.pop(require(column, columns, "species column"))
    roles = take_roles(columns, named)
    columns.pop(ROW_NAMES, None)
    if "site" not in roles:
        raise InputError(f"The sightings have no site column. Name it with site=. They have: {header}.")
    distances = None if breaks is None else columns.pop(require(distance or "distance", columns, "distance column"))
    made = _own_visits(roles, columns, source) if visits is None else _listed_visits(roles, source, visits, given)
    animals = np.ones(len(roles["site"]))
    if "count" in roles and len(animals):
        animals = read_counts(roles["count"], source, lambda row: f"site {show(roles['site'].iloc[row])}")
    categories = None
    if distances is not None:
        categories, animals = bands_of(distances, breaks, animals, "count" in roles, made.of_sighting, source, quiet)
    elif "category" in roles and len(animals):
        categories = _every_category(roles["category"], source)
    if (blank := np.isnan(animals)).any():
        raise InputError(f"The sighting in {source.row(roles['count'], int(blank.argmax()))} has no count. Fill it in.")
    others = {name: cells for name, cells in columns.items() if not quiet or _SPECIES.fullmatch(name_words(name))}
    _doubt_other_columns({name: cells[animals > 0] for name, cells in others.items()}, counted="count" in roles)
    _doubt_pooling(columns, made.of_sighting)
    kinds = None if seen is None else _species_seen(seen, animals > 0, species, source)
    keys, covariates = _cells(made, categories)
    chosen = [True] if kinds is None else (kinds.codes == kind for kind in range(len(kinds.labels)))
    require_room(len(keys["site"].codes), 1 if kinds is None else len(kinds.labels))
    weights = [animals] if sizes is None else [animals, animals * _sizes(sizes, animals > 0, source)]
    counts, *totals = np.transpose(
        [[_tally(made, categories, own * kept) for own in weights] for kept in chosen], (1, 2, 0)
    )
    if kinds is not None:
        keys, counts, covariates = for_each_species(kinds.labels, keys, counts, covariates)
    if totals and GROUP_TOTALS in covariates:
        raise InputError(f"group_size= makes a column {GROUP_TOTALS!r}, and the visits have one. Rename it.")
    table = in_order(keys, counts.ravel(), covariates | ({GROUP_TOTALS: totals[0].ravel()} if totals else {}))
    if visits is None and np.bincount(made.of_sighting, animals).all():
        warn(
            "Every visit has a sighting. Any that found nothing would be missing, and abundance too high: give each "
            "a row with a blank distance, or list all the visits in visits=."
        )
    return table._replace(listing=made.listing)


def _species_seen(column: pd.Series, counted: np.ndarray, species: Species, source: Source) -> Labels:
    """Each sighting's species. It is −1 if nothing was `counted`, or if a list of `species` leaves it out."""
    codes = np.full(len(column), -1)
    if not counted.any() and isinstance(species, str):
        raise InputError("There are no sightings to take the species from. List them in species=.")
    labels = pd.Index([])
    if counted.any():
        codes[counted], labels, _ = read_labels(column[counted], "species", source)
    if isinstance(species, str | None):
        return Labels(codes, labels)
    wanted = named_species(species)
    return Labels(np.append(wanted.get_indexer(text_of(pd.Series(labels)).to_pylist()), -1)[codes], wanted)


def _tally(made: _Visits, categories: Labels | None, animals: np.ndarray) -> np.ndarray:
    """The count of each visit and category."""
    each = 1 if categories is None else len(categories.labels)
    cell = made.of_sighting * each + (0 if categories is None else categories.codes)
    return np.bincount(cell, animals, len(made.keys["site"].codes) * each).astype(np.float64)


def _sizes(column: pd.Series, counted: np.ndarray, source: Source) -> np.ndarray:
    sizes = read_counts(column, source, lambda row: "a sighting") if len(column) else np.zeros(0)
    if (wrong := counted & ~(sizes >= 1)).any():
        raise InputError(f"{source.first_cell(column, wrong)}. Every group needs a size of at least 1.")
    return np.nan_to_num(sizes)


def _cells(made: _Visits, categories: Labels | None) -> tuple[dict[str, Labels], dict[str, TypedColumn]]:
    """The keys and covariates of each visit and category."""
    visits = len(made.keys["site"].codes)
    each = 1 if categories is None else len(categories.labels)
    if visits * each > MOST_COUNTS:
        raise InputError(
            f"{visits:,} visits with {each:,} categories each are over the limit of {MOST_COUNTS:,} counts. Check that "
            "the category column is the right one."
        )
    visit = np.arange(visits).repeat(each)
    keys = {role: key.take(visit) for role, key in made.keys.items()}
    if categories is not None:
        keys["category"] = categories._replace(codes=np.tile(np.arange(each), visits))
    covariates = {name: values[visit] for name, values in made.covariates.items()}
    return keys, covariates


def _listed_visits(
    seen: Mapping[str, pd.Series], source: Source, visits: Table, given: Mapping[str, str | None]
) -> _Visits:
    columns, listing = visits
    roles = take_roles(columns, {role: given.get(role) for role in _VISIT_KEYS})
    columns.pop(ROW_NAMES, None)
    for role in ("category", "count"):
        if find(role, columns):
            raise InputError(f"The visits have a {role} column, which the sightings give. Drop it or rename it.")
    for role in (role for role in _VISIT_KEYS if role in seen and role not in roles):
        raise InputError(f"The sightings have a {role} column, and the visits do not. Give it to both, under one name.")
    keys = read_keys(roles, listing)
    order = sort_rows(keys, roles["site"], listing)
    shared = [role for role in keys if role in seen]
    index = pd.MultiIndex.from_arrays([keys[role].codes for role in shared])
    if not index.is_unique:
        lacking = " or ".join(role for role in keys if role not in seen)
        raise InputError(f"The sightings have no {lacking} column, so they cannot be matched to the visits. Add it.")
    visit = np.zeros(0, np.intp)
    if len(seen["site"]):
        found = [_among(keys[role].labels, seen[role], role, source) for role in shared]
        visit = index.get_indexer(pd.MultiIndex.from_arrays(found))
    if (stray := visit < 0).any():
        row = int(stray.argmax())
        which = ", ".join(f"{role} {show(seen[role].iloc[row])}" for role in shared)
        more = f" ({stray.sum():,} sightings are like it)" if stray.sum() > 1 else ""
        raise InputError(
            f"The sighting in {source.row(seen['site'], row)} is at {which}, which is not among the visits{more}. "
            "Add that visit, or correct the sighting."
        )
    covariates = {name: read_covariate(cells, listing) for name, cells in columns.items()}
    return _Visits(keys, covariates, visit, listing_of({role: key.take(order) for role, key in keys.items()}, order))


def _among(labels: pd.Index, column: pd.Series, role: str, source: Source) -> np.ndarray:
    """Each row's position in `labels`, or −1. The two tables may store a label differently, as 7 and "7"."""
    try:
        own = read_labels(column, role, source)
    except InputError:  # The few seasons with sightings need not show their order.
        own = read_labels(column, "visit" if role == "season" else role, source)
    if own.labels.dtype.kind == labels.dtype.kind:
        return labels.get_indexer(own.labels)[own.codes]
    if {labels.dtype.kind, own.labels.dtype.kind} == {"M", "i"}:
        raise InputError(
            f"The {role} is a date in one table and a number in the other. If that is Excel's serial number, format "
            "the column as dates."
        )
    spelt = pd.Index(text_of(pd.Series(labels)).to_pylist())
    as_read = spelt.get_indexer(pd.Index(text_of(pd.Series(own.labels)).to_pylist()))[own.codes]
    as_written = spelt.get_indexer(pd.Index(text_of(column).to_pylist()))
    return np.where(as_written < 0, as_read, as_written)


def _own_visits(roles: Mapping[str, pd.Series], columns: Mapping[str, pd.Series], source: Source) -> _Visits:
    """The visits that the sightings name. Their covariates are the columns that never change within one."""
    if not len(roles["site"]):
        raise InputError(f"{source.title} has no rows of data.")
    keys = read_keys({role: roles[role] for role in _VISIT_KEYS if role in roles}, source)
    codes = np.column_stack([key.codes for key in keys.values()])
    _, first, visit = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    visit = visit.ravel()
    covariates = {}
    for name, cells in columns.items():
        values = read_covariate(cells, source)
        level = pd.factorize(values)[0]
        known = np.flatnonzero(level >= 0)
        example = first.copy()
        example[visit[known]] = known
        if (level[example[visit[known]]] == level[known]).all():
            covariates[name] = values[example]
        elif values.dtype.kind == "M" and (pd.Series(values).dt.floor("D").groupby(visit).nunique() > 1).any():
            warn(
                f"Column {name!r} has several days within one visit, and their sightings are added up. If each day is "
                f"a visit, say so with visit={name!r}."
            )
    return _Visits({role: key.take(first) for role, key in keys.items()}, covariates, visit)


def _every_category(column: pd.Series, source: Source) -> Labels:
    """The categories seen, with any other level of a factor, or any other capture history of that length."""
    seen = read_labels(column, "category", source)
    names = [str(label) for label in seen.labels]
    occasions = len(names[0]) - 1
    if 0 < occasions <= _MOST_OCCASIONS and all(re.fullmatch(rf"h[01]{{{occasions}}}", name) for name in names):
        others = ["h" + "".join(digits) for digits in itertools.product("01", repeat=occasions)][1:]
        every = pd.Series([*names, *others], name=column.name)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        examples = column.iloc[np.unique(seen.codes, return_index=True)[1]]
        every = pd.Series([*examples, *column.cat.categories], dtype=column.dtype, name=column.name)
    else:
        return seen
    return read_labels(every, "category", source).take(seen.codes)


def _doubt_other_columns(columns: Mapping[str, pd.Series], *, counted: bool) -> None:
    """Warn of a column that would change the counts if it were read."""
    for name, cells in columns.items():
        words = name_words(name)
        if not (_GROUP_SIZE.fullmatch(words) or _SPECIES.fullmatch(words)):
            continue
        every = text_of(cells).unique().to_pylist()
        distinct = [cell for cell in every if cell and cell != "NA"]
        if _SPECIES.fullmatch(words) and not counted and 0 < len(distinct) < len(every):
            warn(
                f"Some sightings have no {name!r}, and each is counted as an animal. If such a row means that nothing "
                "was seen, delete it: the table of visits gives the zero."
            )
        if _SPECIES.fullmatch(words) and len(distinct) > 1:
            warn(
                f"Column {name!r} of the sightings has {listed(distinct, 3)}, which are all counted together. Keep "
                f"only the rows of one species, or read them all as a community with species={name!r}."
            )
        elif _GROUP_SIZE.fullmatch(words) and not counted and set(distinct) - {"1"}:
            warn(
                f"Each sighting is counted once, whatever it has under {name!r}. If that is its number of animals, "
                f"say so with count={name!r}. To count groups, give it as group_size=, or drop it."
            )


def _doubt_pooling(columns: Mapping[str, pd.Series], visit: np.ndarray) -> None:
    """Warn of a column that is named for a year or an occasion, and changes within what is read as one visit."""
    for name, cells in columns.items():
        role = "season" if names_year(name) else "visit" if _OCCASION.fullmatch(name_words(name)) else None
        if role and (text_of(cells).to_pandas().groupby(visit).nunique() > 1).any():
            warn(
                f"Column {name!r} changes within one visit, and those sightings are added up. If each of its values is "
                f"a {role}, say so with {role}={name!r}, and give any table of visits that column too."
            )
