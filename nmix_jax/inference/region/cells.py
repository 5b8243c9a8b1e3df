"""The cells of a region, as a table describes them, and the design of each parameter that bears on their N."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nmix_jax.data.community import with_species
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.split import Split
from nmix_jax.data.doubts.extremes import absurd_values, outside_range
from nmix_jax.data.doubts.places import field_doubts
from nmix_jax.data.formula.values import level_label
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.cells import is_number
from nmix_jax.data.tables.source import as_names, listed, show
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.results.prediction import Encoded, NewData, as_frame, encode_rows
from nmix_jax.models.model import Model

By = str | Sequence[str] | None
Area = str | float | None

MOST_TOTALS = 10_000
_SEASONAL = ("season", "step")


def grouping(survey: Survey, by: By, pooled: bool) -> tuple[str, ...]:
    """The columns to take totals by. A community's species come first, unless they are `pooled`."""
    if pooled and not len(survey.species):
        raise InputError("pooled= adds up the species of a community, and this survey has none.")
    if isinstance(by, pd.Series | np.ndarray):
        raise InputError("by takes the names of columns. Add these values to the table as one.")
    species = ("species",) if len(survey.species) and not pooled else ()
    return tuple(dict.fromkeys([*species, *as_names(by, "by")]))


def grouped(frame: pd.DataFrame, by: By) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group, and the groups' labels. Rows with a missing label are a group too."""
    names = list(as_names(by, "by"))
    for name in (name for name in names if name not in frame.columns):
        raise unknown("column in by", name, frame.columns)
    if not names:
        return np.zeros(len(frame), np.intp), pd.DataFrame(index=[0])
    columns = frame[names].reset_index(drop=True)
    group = columns.groupby(names, dropna=False, observed=True).ngroup().to_numpy()
    return group, columns.take(np.unique(group, return_index=True)[1]).reset_index(drop=True)


def totals_index(labels: pd.DataFrame, within: pd.Index) -> pd.Index:
    """Every total of `within` for each group."""
    if not len(labels.columns):
        return within
    if len(labels) * len(within) > MOST_TOTALS:
        raise InputError(
            f"by makes {len(labels) * len(within):,} totals, and the limit is {MOST_TOTALS:,}. Use predict."
        )
    table = labels if len(within) == 1 else labels.merge(within.to_frame(index=False), how="cross")
    return pd.MultiIndex.from_frame(table) if table.shape[1] > 1 else pd.Index(table.iloc[:, 0])


class Cells:
    """A row of `newdata` is a cell. If covariates change between seasons, a cell has a row for each, and a `site`.

    In a community each species in a cell is a cell of its own, and a row that names no species stands for them all.
    Cells that are kept `apart` are each their own group.

    Attributes:
        frame: The cells, at the first season.
        place: A number for each, shared by those that come from the same row of `newdata`.
        group: Each one's group.
        labels: The groups.
        outside: Whether each has a covariate outside the range that was fitted.
        beyond: Whether it is, for each row and covariate.
        names: The parameters that bear on N.
        abundance: The one of them that is its mean.
    """

    def __init__(self, model: Model, design: Design, newdata: NewData, by: By, area: Area, apart: bool = False) -> None:
        assert newdata is not None
        abundance = model.with_role("abundance")
        if not model.independent_sites or abundance is None:
            cause = "has no N" if model.independent_sites else "links its sites, so it says nothing of other places"
            raise InputError(f"{type(model).__name__} {cause}. Leave newdata out.")
        self._model = model
        self._design = design
        self._predictors = {name: design.predictors[name] for name in model.bearing_on_n}
        self.names = tuple(self._predictors)
        self.abundance = abundance.name
        given = as_frame(newdata)
        if not len(given):
            raise InputError("newdata has no rows.")
        self._rows, repeated = with_species(design.survey, given, {"species", *self._read(), *as_names(by, "by")})
        self._keys = [key for key in design.survey.sites.names if key in self._rows]
        self._row_at = self._by_season() if model.latent_axes(design.survey) else self._once()
        self._log_plots = self._sizes(area)
        self._new_groups = self._absent_groups()
        self.frame = self._rows.take(self._row_at[:, 0]) if self._row_at.shape[1] > 1 else self._rows
        self.place = pd.factorize(self._row_at[:, 0] // (len(self._rows) // len(given)))[0]
        self._repeated = repeated
        self.group, self.labels = grouped(self.frame, by)
        self._require_one_group(by)
        if apart:
            self.group = np.arange(len(self))
            self.labels = pd.DataFrame(index=self.group)
        predictors = self._predictors.values()
        for doubt in (*absurd_values(predictors, given), *field_doubts(predictors, given), *self._unscaled(given)):
            warn(doubt)
        self.beyond = outside_range(predictors, self._rows)
        self.outside = self.beyond.to_numpy(bool).any(1)[self._row_at].any(1)

    def _require_one_group(self, by: By) -> None:
        for name in as_names(by, "by") if self._model.latent_axes(self._design.survey) else ():
            codes = pd.factorize(self._rows[name])[0][self._row_at]
            if name == "season" or (codes != codes[:, :1]).any():
                raise InputError(f"by={name!r} changes with the season, and a cell must stay in one group throughout.")

    def _unscaled(self, given: pd.DataFrame) -> list[str]:
        """Notice cells of another size than the plots, where only the first season's N grows with that size."""
        offsets = {
            p.name: {
                part.head for offset in self._predictors[p.name].encoding.formula.offsets for part in offset.walk()
            }
            for p in self._model.parameters
            if p.animals and p.name in self.names
        }
        first = self._predictors[self.abundance]
        doubts = []
        for column in offsets[self.abundance].intersection(given.columns, first.frame.columns):
            unscaled = [name for name, own in offsets.items() if column not in own]
            fitted = first.frame[column].take(first.used)
            sizes = pd.to_numeric(given[column], errors="coerce")
            if unscaled and is_number(fitted) and ((sizes < fitted.min()) | (sizes > fitted.max())).any():
                doubts.append(
                    f"The rows of newdata differ from the surveyed plots in {column!r}, which is an offset of "
                    f"{self.abundance} but not of {listed(unscaled)}. The seasons after the first are then wrong. Put "
                    "the same offset in each formula for a number of animals."
                )
        return doubts

    def rows_beyond(self, marked: np.ndarray) -> dict[str, int]:
        """For each covariate, the number of places among the `marked` cells at which it is outside its range."""
        cells = {name: flags.to_numpy(bool)[self._row_at].any(1) for name, flags in self.beyond.items()}
        return {str(name): len(pd.unique(self.place[own & marked])) for name, own in cells.items()}

    @property
    def index(self) -> pd.Index:
        """The cells' labels: their sites if they have rows by season, and else those of their rows."""
        if self._row_at.shape[1] > 1 and self._keys:
            return self.frame.set_index(self._keys).index
        return self.frame.set_index("species", append=True).index if self._repeated else self.frame.index

    def rows_by_group(self, marked: np.ndarray) -> np.ndarray:
        """The number of different places among each group's `marked` cells."""
        places = self.place.max() + 1
        return np.bincount(pd.unique((self.group * places + self.place)[marked]) // places, minlength=len(self.labels))

    def _read(self) -> list[str]:
        """The columns that the formulas read."""
        every = [column for predictor in self._predictors.values() for column in predictor.frame.columns]
        return list(dict.fromkeys(name for p in self._predictors.values() for name in p.request.formula.columns(every)))

    def __len__(self) -> int:
        return len(self._row_at)

    def _once(self) -> np.ndarray:
        named = self._rows[self._keys].dropna()
        if "site" in named and (repeated := named.duplicated()).any():
            site = show(named["site"][repeated.to_numpy()].iloc[0])
            raise InputError(f"newdata has several rows for site {site}, which would be counted once each. Keep one.")
        return np.arange(len(self._rows))[:, None]

    def _by_season(self) -> np.ndarray:
        """The row of each cell in each season; with one column if a cell's row serves for all."""
        rows = self._rows
        seasons = pd.Index([level_label(season) for season in self._design.survey.seasons])
        if "season" not in rows or set(map(level_label, rows["season"].unique())) == {seasons[0]}:
            return self._once()
        codes, distinct = pd.factorize(rows["season"], use_na_sentinel=False)
        season = seasons.get_indexer(pd.Index([level_label(label) for label in distinct]))[codes]
        cell = np.zeros(len(rows), int)
        if self._keys:
            cell = rows.groupby(self._keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        row_at = np.full((cell.max() + 1, len(seasons)), -1)
        row_at[cell, season] = np.arange(len(rows))
        if self._model.has_steps:  # No step leads out of the last season.
            needed = row_at[:, :-1]
            last = f"{seasons[-2]}, or to {seasons[-1]}"
        else:
            needed = row_at
            last = seasons[-1]
        if (season < 0).any() or (row_at >= 0).sum() < len(rows) or (needed < 0).any():
            raise InputError(
                "With a season column, newdata needs a site column too, and one row for each site in each of the "
                f"seasons {seasons[0]} to {last}. Leave the column out to get every season, and for later ones use "
                "forecast()."
            )
        row_at[:, -1] = needed[:, -1]
        return row_at

    def _sizes(self, area: Area) -> np.ndarray | None:
        """The log of each row's size, in plots."""
        plot = self._model.protocol.area if self._model.protocol else None
        if area is None:
            if plot is not None and plot.column is None:
                warn(f"Each row of newdata is taken as one plot, of area {plot.size:.4g}. For other cells, give area=.")
            return None
        if plot is None:
            raise InputError(
                "area= needs a model that knows the area of its plots, as distance sampling does. Otherwise fit with "
                "offset(log(area)) in the formulas of abundance and any other number of animals, and give newdata that "
                "column."
            )
        if isinstance(area, str) and area not in self._rows:
            raise unknown("column in area", area, self._rows.columns)
        sizes = pd.to_numeric(self._rows[area] if isinstance(area, str) else pd.Series([area]), errors="coerce")
        sizes = np.broadcast_to(sizes.to_numpy(float, na_value=np.nan), len(self._rows))
        if (sizes < 0).any() or np.isinf(sizes).any() or np.isnan(sizes).all():
            raise InputError(f"area must be a number of at least 0, or a column of them, not {area!r}.")
        if plot.column is not None:
            lengths = pd.to_numeric(self._rows.get(plot.column, pd.Series(1.0, self._rows.index)), errors="coerce")
            self._rows = self._rows.assign(**{plot.column: lengths.where(lengths > 0, 1.0).to_numpy(float)})
            sizes = sizes / self._rows[plot.column].to_numpy()
        return np.log(np.maximum(sizes / plot.size, 1e-300))

    def _absent_groups(self) -> list[str]:
        """The grouping columns that `newdata` lacks. Each cell is then a new group."""
        absent: list[str] = []
        for predictor in self._predictors.values():
            request = predictor.request
            own = {"season", *(request.split.supplies(self._design.survey) if request.split else ())}
            have = {*self._rows.columns, *(own if predictor.level in _SEASONAL else own - {"season"})}
            for term in (random.term for random in predictor.effects):
                for name in (name for encoding in term.encodings for name in encoding.columns if name not in have):
                    raise request.formula.error(f"newdata lacks the column {name!r}.")
                absent += [name for name in term.columns if name not in have]
        if others := [name for name in dict.fromkeys(absent) if name not in ("site", "season")]:
            warn(
                f"newdata has no column {listed(others)}, so each row is taken as a new group of its own. If rows "
                "share groups, the total is less certain than it seems: add the column."
            )
        return list(dict.fromkeys(absent))

    def lacking(self) -> list[str]:
        """The columns that are read and have missing values."""
        return [name for name in self._read() if name in self._rows and self._rows[name].hasnans]

    @property
    def width(self) -> int:
        """About how many numbers a cell's designs hold."""
        steps = self._row_at.shape[1] if len(self._row_at.T) > 1 else len(self._design.survey.seasons)
        return sum(
            (len(p.terms) + sum(len(random.term.terms) for random in p.effects))
            * (p.copies or 1)
            * (steps if p.level in _SEASONAL else 1)
            for p in self._predictors.values()
        )

    def chunks(self, size: int) -> Iterator[tuple[np.ndarray, dict[str, Encoded]]]:
        """Runs of cells, with each parameter's design for their units."""
        for start in range(0, len(self), size):
            cells = np.arange(start, min(start + size, len(self)))
            yield cells, {name: self.encoded(name, cells) for name in self.names}

    def encoded(self, name: str, cells: np.ndarray, first_season: bool = False) -> Encoded:
        predictor = self._predictors[name]
        survey = self._design.survey
        stepped = predictor.level in _SEASONAL and not first_season
        rows = (
            np.broadcast_to(self._row_at[cells], (len(cells), len(survey.seasons)))
            if stepped
            else self._row_at[cells, :1]
        )
        frame = self._rows.take(rows.ravel()).reset_index(drop=True)
        if stepped:
            last = rows.shape[1] - (2 if predictor.level == "step" else 1)
            frame["season"] = survey.seasons.take(np.tile(np.minimum(np.arange(rows.shape[1]), last), len(cells)))
        elif predictor.level != "site":
            frame["season"] = survey.seasons[0]
        new = [column for column in self._new_groups if column not in frame]
        frame = frame.assign(**dict.fromkeys(new, self.place[cells].repeat(rows.shape[1])))
        if predictor.request.split:
            frame = Split.apply(predictor.request.split, survey, frame)
        encoded = encode_rows(predictor, frame, True, strict=True)
        effects = tuple(
            replace(random, codes=np.full(len(frame), -1)) if set(random.term.columns) & set(new) else random
            for random in encoded.effects
        )
        scaled = self._log_plots is not None and next(p for p in self._model.parameters if p.name == name).animals
        size = (
            self._log_plots[rows.ravel()].repeat(predictor.copies or 1) if scaled and self._log_plots is not None else 0
        )
        return Encoded(encoded.matrix, encoded.offset + size, effects)
