"""The survey: counts and covariates in one checked, sorted, long table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from nmix_jax.data.method import FieldMethod
from nmix_jax.data.tables.arrays import Covariates, array_columns
from nmix_jax.data.tables.cells import TypedColumn, is_number
from nmix_jax.data.tables.joining import joined_frame
from nmix_jax.data.tables.long import LongTable, long_table
from nmix_jax.data.tables.sightings import in_memory, sightings_table
from nmix_jax.data.tables.source import KEYS, ROLES, SORTED_BY, Source, columns_of, find, show
from nmix_jax.data.tables.species import Species, trait_columns
from nmix_jax.data.tables.totals import check_array_totals
from nmix_jax.data.tables.wide import wide_table
from nmix_jax.data.tables.wide_guesses import doubt_years_as_visits
from nmix_jax.errors import InputError, abridged


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Survey:
    """Counts of animals by site, season, visit and category, with their covariates. Immutable.

    Make one with `read_survey`, `Survey.from_long`, `Survey.from_wide`, `Survey.from_sightings` or
    `Survey.from_arrays`.

    Attributes:
        sites: The site labels, in natural order.
        seasons: The season labels in time order. Whole numbers run from the first to the last without
            gaps. A survey with no season column has the one season 1.
        categories: The category labels; empty when there is no category column.
        species: The species of a community; empty unless the survey was read with `species=`.
        covariates: The names of the covariates.
    """

    sites: pd.Index
    seasons: pd.Index
    categories: pd.Index
    species: pd.Index = field(default_factory=lambda: pd.Index([], name="species"))
    covariates: tuple[str, ...]

    # For the package's own use. `frame` is sorted by its `keys` and must not be
    # changed; the arrays have one entry for each of its rows, and the indices are positions in the labels.
    frame: pd.DataFrame
    visits: pd.Index
    has_seasons: bool
    counts: NDArray[np.float64]
    site_index: NDArray[np.intp]
    season_index: NDArray[np.intp]
    visit_index: NDArray[np.intp]
    category_index: NDArray[np.intp]
    # Positions in `visits`, in the order in which every site of the original table listed them, if there was one.
    listing: tuple[int, ...] = ()
    # How the counts were made, if their file said. A model that contradicts it is refused.
    method: FieldMethod | None = None
    # Whether only the covariate `protocol` tells some rows apart, so that it is a key as well.
    by_protocol: bool = False

    def __post_init__(self) -> None:
        for array in (self.counts, self.site_index, self.season_index, self.visit_index, self.category_index):
            array.flags.writeable = False

    @property
    def keys(self) -> list[str]:
        """The columns that tell its rows apart."""
        further = {"species": len(self.species), "protocol": self.by_protocol}
        return [key for key in SORTED_BY if key in self.frame.columns and further.get(key, True)]

    @cached_property
    def protocol_index(self) -> NDArray[np.intp]:
        return pd.factorize(self.frame["protocol"])[0] if self.by_protocol else 0 * self.site_index

    @property
    def species_index(self) -> NDArray[np.intp]:
        return self.frame["species"].cat.codes.to_numpy(np.intp) if len(self.species) else 0 * self.site_index

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        site: str | None = None,
        season: str | None = None,
        visit: str | None = None,
        category: str | None = None,
        count: str | None = None,
        species: Species = None,
    ) -> "Survey":
        """A survey from a table with one row per count.

        Each keyword names the column that plays that role. By default it is the column of the same name, in
        any letter case. Only `site` and `count` must exist, and all other columns are covariates. An absent
        row and a missing count both mean "not surveyed".

        For a community, `species` names the column of species, or lists a count column for each.
        """
        given = {"site": site, "season": season, "visit": visit, "category": category, "count": count}
        return from_table(long_table(columns_of(frame, Source()), given, Source(), species=species))

    @classmethod
    def from_wide(
        cls,
        frame: pd.DataFrame,
        counts: str | Sequence[str] | None = None,
        *,
        site: str | None = None,
        season: str | None = None,
        category: str | None = None,
        species: str | None = None,
        visit_covariates: Mapping[str, str | Sequence[str]] | None = None,
        across: str | Sequence[str] | None = None,
    ) -> "Survey":
        """A survey from a table with a row for each site, and a column for each visit, season, band or history.

        Args:
            frame: The table. Columns not named below are covariates of the row.
            counts: The count columns in visit order, or their prefix: "y" matches y.1, y_1 and y1.
                By default, an evident family such as y.1, y.2 or count1, count2 or y.2004.1, y.2004.2.
            site: The site column. With none, sites take the table's row names or are numbered from 1.
            season: The season column, if any.
            category: The category column, if any.
            species: The column of species, for a community.
            visit_covariates: The columns or prefix of each covariate that changes between visits. By default,
                every family of columns numbered just as the counts are; `{}` for none.
            across: What each number in the count columns' names is, in order: "season", "visit" or "category".
                By default one number is the visit, and two are the season and then the visit.
        """
        given = {"site": site, "season": season, "category": category}
        columns = columns_of(frame, Source())
        return from_table(
            wide_table(columns, counts, given, visit_covariates, Source(), across=across, species=species)
        )

    @classmethod
    def from_sightings(
        cls,
        sightings: pd.DataFrame,
        visits: pd.DataFrame,
        *,
        site: str | None = None,
        season: str | None = None,
        visit: str | None = None,
        category: str | None = None,
        count: str | None = None,
        species: Species = None,
        group_size: str | None = None,
    ) -> "Survey":
        """A survey from a row for each animal or group seen, and a row for each visit made, with its covariates.

        A visit with no sighting is a zero. The keywords name columns, as in `from_long`. The sightings may have a
        `category`, and a `count` of the animals in each row. For distances, use `bin_distances`. For a community,
        `species` names the column of species, or lists those to keep from the column "species". With `group_size`, the
        column of each sighting's size, groups are counted, and a new column `animals` adds up their sizes.
        """
        given = {"site": site, "season": season, "visit": visit, "category": category, "count": count}
        tables = in_memory(sightings, may_be_empty=True), in_memory(visits)
        return from_table(sightings_table(*tables, given, species=species, group_size=group_size))

    @classmethod
    def from_arrays(
        cls,
        counts: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        seasons: ArrayLike | None = None,
        categories: ArrayLike | None = None,
        site_covariates: Covariates | None = None,
        season_covariates: Covariates | None = None,
        visit_covariates: Covariates | None = None,
    ) -> "Survey":
        """A survey from an array of counts, in which NaN or a mask means "not surveyed".

        Args:
            counts: Shaped (site, visit) or (site, season, visit), with a further last axis if `categories`
                is given.
            sites: The labels along the site axis; 1, 2, 3, ... by default.
            seasons: The labels along the season axis; 1, 2, 3, ... by default.
            categories: The labels along the last axis.
            site_covariates: Arrays shaped (site,), by name.
            season_covariates: Arrays shaped (site, season) or (season,), by name.
            visit_covariates: Arrays shaped like `counts` without its category axis, or (visit,), by name.
        """
        columns = array_columns(
            counts,
            {"site": sites, "season": seasons, "category": categories},
            {"site": site_covariates, "season": season_covariates, "visit": visit_covariates},
        )
        cells = columns["count"]
        survey = from_table(long_table(columns, {}, Source(unit="flattened cell"), margins=False))
        if is_number(cells):
            shape = len(survey.sites), -1, len(survey.visits), max(len(survey.categories), 1)
            check_array_totals(cells.to_numpy(float, na_value=np.nan).reshape(shape).swapaxes(2, 3))
        if isinstance(counts, pd.DataFrame) and counts.columns[0] != 0:  # Columns 0, 1, 2, ... are only numbered.
            doubt_years_as_visits([str(name) for name in counts.columns])
        return survey

    @classmethod
    def from_design(cls, frame: pd.DataFrame) -> "Survey":
        """A planned survey to simulate: a long table whose counts are all 0, except any that are missing.

        It is of a community if only a column "species" tells some of its rows apart.
        """
        columns = columns_of(frame, Source())
        keys = pd.DataFrame({key: columns[name].array for key in KEYS if (name := find(key, columns))})
        if name := find("protocol", columns):
            keys["protocol"] = columns[name].array
        species = find("species", columns) if keys.duplicated().any() else None
        return from_table(long_table(columns, {}, Source(), planned=True, species=species))

    @classmethod
    def join(cls, surveys: Mapping[str, "Survey"], *, same_sites: bool | None = None) -> "Survey":
        """One survey from several that were counted in different ways. Their names go in a new column `protocol`.

        Covariates of the same name are one covariate, so they must be in the same units.

        Args:
            surveys: By the name of each one's protocol.
            same_sites: Needed if any have a site label in common. True takes those for the same plot, with the same
                animals. False keeps them apart, and puts the protocol's name before every label.
        """
        if not isinstance(surveys, Mapping) or not surveys or not all(isinstance(s, Survey) for s in surveys.values()):
            raise InputError("surveys must map each protocol's name to a Survey: {'counts': one, 'recorder': other}.")
        if len(communities := {bool(len(survey.species)) for survey in surveys.values()}) > 1:
            raise InputError("Some of the surveys are of communities and others are not. Read each with species=.")
        frames = {str(name): survey.frame for name, survey in surveys.items()}
        frame = joined_frame(frames, {str(name): survey.visit_index for name, survey in surveys.items()}, same_sites)
        species = "species" if communities.pop() else None
        table = long_table(columns_of(frame, Source()), {}, Source(), margins=False, species=species)
        stated = tuple((str(name), survey.method) for name, survey in surveys.items() if survey.method)
        return from_table(table._replace(method=FieldMethod("Survey.join", parts=stated) if stated else None))

    def with_traits(self, traits: pd.DataFrame) -> "Survey":
        """A community with further covariates, from a table with a row for each species and a column "species"."""
        labelled = isinstance(traits, pd.DataFrame) and traits.index.name is None and traits.index.dtype.kind == "O"
        if labelled and not find("species", map(str, traits.columns)):
            traits = traits.rename_axis("species")
        return joined_to_traits(self, *in_memory(traits))

    def to_frame(self) -> pd.DataFrame:
        """A copy of the long table, sorted by site, any species, season, visit and category."""
        return self.frame.copy()

    def place(self, row: int) -> str:
        """Where a row of the table is, for a message: "site 'marsh', season 2019, visit 2"."""
        return ", ".join(f"{key} {show(self.frame[key].iloc[row])}" for key in self.keys)

    def with_counts(self, counts: ArrayLike) -> "Survey":
        """The same rows with other counts, one for each row. Their values are not checked."""
        values = np.array(counts, dtype=np.float64)
        if values.shape != self.counts.shape:
            raise InputError(f"Expected {len(self.counts)} counts, one for each row, not {values.shape}.")
        frame = self.frame.copy(deep=False)
        frame["count"] = values
        return replace(self, frame=frame, counts=values)

    def select_sites(self, positions: ArrayLike) -> "Survey":
        """The sites at `positions`, in that order. A second copy of site 7 is labelled "7#2"."""
        chosen = np.asarray(positions)
        total = len(self.sites)
        if chosen.dtype.kind == "b" and chosen.shape == (total,):
            chosen = np.flatnonzero(chosen)
        valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
        if not valid or chosen.min() < 0 or chosen.max() >= total:
            raise InputError(f"positions must be one or more whole numbers from 0 to {total - 1}.")
        sizes = np.bincount(self.site_index, minlength=total)
        site_index = np.repeat(np.arange(len(chosen)), sizes[chosen])
        shift = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])  # From a site's new rows to its old ones.
        rows = np.arange(len(site_index)) + shift[site_index]
        sites = _distinct(self.sites.take(chosen))
        frame = self.frame.take(rows).reset_index(drop=True)
        frame["site"] = sites.get_level_values(0).take(site_index)
        return replace(
            self,
            frame=frame,
            sites=sites,
            counts=self.counts[rows],
            site_index=site_index,
            season_index=self.season_index[rows],
            visit_index=self.visit_index[rows],
            category_index=self.category_index[rows],
        )

    def __repr__(self) -> str:
        def many(number: int, noun: str) -> str:
            return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"

        made = self.counts[~np.isnan(self.counts)]
        sizes = [many(len(self.sites), "site")]
        if len(self.species):
            sizes.append(f"{len(self.species):,} species")
        if self.has_seasons:
            sizes.append(f"{many(len(self.seasons), 'season')} ({self.seasons[0]} to {self.seasons[-1]})")
        sizes.append(many(len(self.visits), "visit" if self.visits.dtype.kind != "M" else "visit date"))
        extent = f" from {made.min():.0f} to {made.max():.0f}" if len(made) else ""
        lines = [
            f"Survey: {', '.join(sizes)}",
            f"  {many(len(made), 'count')}{extent}, {len(self.counts) - len(made):,} missing",
            f"  categories: {abridged(map(str, self.categories), 12)}" if len(self.categories) else "",
            f"  covariates: {abridged(map(str, self.covariates), 12) or 'none'}",
            f"  recorded as: {self.method}" if self.method else "",
        ]
        return "\n".join(line for line in lines if line)


def from_table(table: LongTable) -> Survey:
    """The survey for a table that is already canonical."""
    frame, keys, listing, method = table
    zeros = np.zeros(len(frame), dtype=np.intp)
    return Survey(
        sites=keys["site"].labels.rename("site"),
        seasons=(keys["season"].labels if "season" in keys else pd.Index([1])).rename("season"),
        categories=(keys["category"].labels if "category" in keys else pd.Index([])).rename("category"),
        species=(keys["species"].labels if "species" in keys else pd.Index([])).rename("species"),
        covariates=tuple(name for name in frame.columns if name not in (*ROLES, *keys.keys() & {"species"})),
        by_protocol="protocol" in keys,
        frame=frame,
        visits=keys["visit"].labels.rename("visit"),
        has_seasons="season" in keys,
        counts=frame["count"].to_numpy().view(),
        site_index=keys["site"].codes,
        season_index=keys["season"].codes if "season" in keys else zeros,
        visit_index=keys["visit"].codes,
        category_index=keys["category"].codes if "category" in keys else zeros,
        listing=listing,
        method=method,
    )


def joined_to_traits(survey: Survey, columns: dict[str, pd.Series], source: Source) -> Survey:
    if not len(survey.species):
        raise InputError("Traits belong to the species of a community. Read the survey with species=.")
    traits = trait_columns(survey.species, columns, source)
    for name in (name for name in traits if name in survey.frame.columns or name in ROLES):
        raise InputError(f"The traits have a column {name!r}, and so has the survey. Rename one.")
    return with_columns(survey, {name: values[survey.species_index] for name, values in traits.items()})


def with_columns(survey: Survey, columns: Mapping[str, TypedColumn]) -> Survey:
    """With these covariates added or replaced."""
    covariates = tuple(dict.fromkeys([*survey.covariates, *columns]))
    return replace(survey, frame=survey.frame.assign(**columns), covariates=covariates)


def _distinct(labels: pd.Index) -> pd.Index:
    """`labels` with a suffix on the site of each repeat."""
    while not labels.is_unique:
        table = labels.to_frame(index=False).astype({"site": str})
        copy = table.groupby(list(table.columns), sort=False).cumcount() + 1
        table["site"] = table["site"].where(copy == 1, table["site"] + "#" + copy.astype(str))
        labels = pd.MultiIndex.from_frame(table) if labels.nlevels > 1 else pd.Index(table["site"])
    return labels
