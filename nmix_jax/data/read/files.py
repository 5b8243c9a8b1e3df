"""Read a survey from a file, in whichever layout it is kept."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.data.method import FieldMethod, checked_breaks
from nmix_jax.data.read.formats import as_columns, read_content
from nmix_jax.data.survey import Survey, from_table, joined_to_traits
from nmix_jax.data.tables.across import Columns, evident_counts, evident_visits
from nmix_jax.data.tables.long import LongTable, long_table
from nmix_jax.data.tables.sightings import Table, in_memory, sightings_table
from nmix_jax.data.tables.source import ROLES, Source, as_names, find
from nmix_jax.data.tables.species import Species
from nmix_jax.data.tables.wide import wide_table
from nmix_jax.errors import InputError, warn
from nmix_jax.files import PathLike

if TYPE_CHECKING:
    from nmix_jax.data.read.robjects import RValue


def read_survey(
    path: PathLike,
    *,
    site: str | None = None,
    season: str | None = None,
    visit: str | None = None,
    category: str | None = None,
    count: str | None = None,
    species: Species = None,
    traits: PathLike | pd.DataFrame | None = None,
    counts: str | Sequence[str] | None = None,
    visit_covariates: Mapping[str, str | Sequence[str]] | None = None,
    across: str | Sequence[str] | None = None,
    visits: PathLike | pd.DataFrame | None = None,
    visits_table: str | int | None = None,
    breaks: Sequence[float] | None = None,
    distance: str | None = None,
    group_size: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
    table: str | int | None = None,
) -> Survey:
    """Read a survey from a text, xlsx, xls, ods, Parquet, rds or RData file. The format is found from the contents.

    It may be a long table, a wide one, a list of sightings, an unmarkedFrame or one of spAbundance's lists.

    Args:
        path: The file, which may be compressed with zip, gzip, bzip2 or xz.
        site: The site column. This and the next four default to the column of the same name, in any case.
        season: The season column, if any.
        visit: The visit column, if any.
        category: The category column, if any.
        count: The count column of a long table or of sightings, or one species of spAbundance's list.
        species: For a community: a list of count columns, one for each species, or the name of a column of species.
            A list also chooses among the species of sightings, or of spAbundance's list, which by default gives all.
        traits: A file or table with a row for each species, as for `Survey.with_traits`.
        counts: The count columns of a wide table in visit order, or their prefix, as in `Survey.from_wide`.
            An evident family such as y.1, y.2 or count1, count2 is found without it.
        visit_covariates: The columns or prefix of each visit covariate of a wide table.
        across: What the numbers in a wide table's column names are, as in `Survey.from_wide`.
        visits: A file or table with a row for each visit made, and its covariates. `path` then has a row for each
            animal or group seen, and a visit with none is a zero.
        visits_table: As `table`, for the visits. Without `visits`, they are in the same file as the sightings.
        breaks: The edges of the distance bands. They sort the sightings by their distances, or else say that a wide
            table's columns are bands. Without `visits`, a row with a blank distance is a visit that found nothing.
        distance: The column of distances.
        group_size: The column of each sighting's size. Groups are then counted, for `animals` to turn into animals.
        encoding: The text encoding, such as "cp1250", of a file that is neither UTF-8 nor UTF-16.
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other is then a thousands separator.
        dayfirst: Whether 03/04/2024 is the 3rd of April.
        missing: Further codes for a missing count or covariate, such as -999.
        text: Covariates to read as names of groups, even if they look like numbers or dates. In a wide
            table, a prefix stands for its columns.
        table: The sheet of a workbook (its name, or its number from 1), the object in an RData file, or the file
            in a zip file.

    Raises:
        InputError: If the file cannot be read, or could be read in more than one way.
    """
    given = {"site": site, "season": season, "visit": visit, "category": category, "count": count}
    wide = {"counts": counts, "visit_covariates": visit_covariates, "across": across}
    spelling = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "dayfirst": dayfirst}
    options: dict[str, Any] = {**spelling, "missing": missing, "text": text}
    edges = () if breaks is None else checked_breaks(breaks)
    if distance is not None and not edges:
        raise InputError("distance= needs breaks=, the edges of the bands.")
    expected = [*ROLES, *(name for name in given.values() if name is not None), *as_names(counts, "counts")]
    expected += as_names(species, "species")
    expected += [distance or "distance"] if edges else []
    content, source = read_content(path, expected, table=table, **options)
    listed = visits is not None or visits_table is not None
    if not isinstance(content, pd.DataFrame):
        others = {**given, **wide, "visits": listed or None, "distance": distance, "group_size": group_size}
        return _with_traits(from_table(_kept_by_r(content, source, others, species, edges)), traits, options)
    columns, source = as_columns(content, replace(source, text=()) if listed else source, may_be_empty=listed)
    binned = bool(edges) and (distance is not None or _has_distances(columns, given, listed, len(edges) - 1))
    if listed or binned:
        _refuse(wide, "a list of sightings")
        made = _other_table(path if visits is None else visits, expected, visits_table, options) if listed else None
        found = sightings_table(
            Table(columns, source),
            made,
            given,
            breaks if binned else None,
            distance,
            species=species,
            group_size=group_size,
        )
    else:
        _refuse({"group_size": group_size}, "a table of counts, only to sightings")
        found = _long_or_wide(columns, source, given, counts, visit_covariates, across, species, banded=len(edges) > 2)
    if edges and found.method is None:
        found = found._replace(method=FieldMethod("breaks=", "distance", edges))
    _require_same_breaks(found.method, edges, source)
    return _with_traits(from_table(found), traits, options)


def _with_traits(survey: Survey, traits: PathLike | pd.DataFrame | None, options: Mapping[str, Any]) -> Survey:
    if traits is None:
        return survey
    return joined_to_traits(survey, *_other_table(traits, ["species"], None, {**options, "text": None}))


def _has_distances(columns: Mapping[str, pd.Series], given: Mapping[str, str | None], listed: bool, bands: int) -> bool:
    """Whether the rows are sightings at a distance, and not counts that are in their bands already."""
    if not find("distance", columns) or given["category"] or find("category", columns):
        return False
    counted = given["count"] or find("count", columns)
    return listed or (evident_counts(columns) is None and (bands > 1 or not counted))


def _other_table(
    given: PathLike | pd.DataFrame, expected: Sequence[str], table: str | int | None, options: Mapping[str, Any]
) -> Table:
    if isinstance(given, pd.DataFrame):
        return in_memory(given)
    return Table(*as_columns(*read_content(given, expected, table=table, **options)))


def _long_or_wide(
    columns: dict[str, pd.Series],
    source: Source,
    given: Mapping[str, str | None],
    counts: Columns | None,
    visit_covariates: Mapping[str, Columns] | None,
    across: Columns | None,
    species: Species,
    *,
    banded: bool,
) -> LongTable:
    wide = counts is not None or visit_covariates is not None or across is not None
    named = given["count"] is not None or given["visit"] is not None
    if wide and named:
        raise InputError(
            "count= and visit= are for a long table, and counts=, across= and visit_covariates= for a wide one. "
            "Use one set or the other."
        )
    side_by_side = not isinstance(species, str | None)
    if not (wide or named or side_by_side or find("count", columns)):
        # Bands or histories can run across the columns of a table that has a row for each visit.
        wide = evident_counts(columns) is not None and not (find("visit", columns) and evident_visits(columns))
    if wide:
        return wide_table(
            columns, counts, given, visit_covariates, source, across=across, banded=banded, species=species
        )
    if not (named or side_by_side or find("visit", columns)) and (prefix := evident_visits(columns)):
        warn(
            f"{source.file} is read as one visit to each site, with the counts in its count column. If that is a total "
            f"and the {prefix!r} columns are the visits, say so with counts={prefix!r}. If not, pass count='count'."
        )
    return long_table(columns, given, source, species=species)


def _kept_by_r(
    content: "RValue", source: Source, options: dict[str, Any], species: Species, breaks: tuple[float, ...]
) -> LongTable:
    from nmix_jax.data.read.rsurveys import r_survey

    site = options.pop("site")
    one = options.pop("count")
    if one is not None and species is not None:
        raise InputError("count= takes one species, and species= several. Give one or the other.")
    _refuse(options, f"{source.file}, which says for itself what its counts are")
    found = r_survey(content, site, one if species is None else as_names(species, "species"), source)
    _require_same_breaks(found.method, breaks, source)
    return found


def _refuse(options: Mapping[str, object], subject: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"{name}= does not apply to {subject}. Leave it out.")


def _require_same_breaks(method: FieldMethod | None, breaks: tuple[float, ...], source: Source) -> None:
    own = method.breaks if method else ()
    if breaks and not (
        len(own) == len(breaks) and any(np.allclose(np.multiply(own, k), breaks) for k in (1, 1e3, 1e-3))
    ):
        raise InputError(f"{source.title} holds {method or 'counts with no bands'}, which breaks= contradicts.")
