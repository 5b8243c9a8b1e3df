"""Design matrices for prediction, a bounded number of rows at a time."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from nmix_jax.data.community import crossed, with_species
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import Level, Request, unit_frame, unit_index
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.data.design.random_terms import TermDesign
from nmix_jax.data.design.split import Split
from nmix_jax.data.design.unfitted import apply_where_possible
from nmix_jax.data.doubts.extremes import absurd_values
from nmix_jax.data.doubts.places import field_doubts
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.protocols import rows_of_protocols
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.models.model import Model
from nmix_jax.models.parameter import Quantity

NewData: TypeAlias = pd.DataFrame | Mapping[str, Any] | None
COLUMNS = ["estimate", "se", "lower", "upper"]


def tail(level: float) -> float:
    """The probability outside one end of an interval with this coverage."""
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def normal_quantile(level: float) -> float:
    """How many standard errors a Wald interval with this coverage reaches to each side."""
    return -NormalDist().inv_cdf(tail(level))


def summarise(draws: np.ndarray, level: float) -> np.ndarray:
    """The mean, standard deviation and central interval of each row of (quantities, draws)."""
    ordered = np.sort(draws, axis=1)
    last = draws.shape[1] - 1
    limits = []
    for place in (tail(level) * last, (1 - tail(level)) * last):
        below = ordered[:, int(place)]
        above = ordered[:, int(np.ceil(place))]
        limits.append(np.where(below == above, below, below + place % 1 * (above - below)))
    return np.column_stack([ordered.mean(1), ordered.std(1, ddof=min(last, 1)), *limits])


def as_frame(newdata: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """New data as a table. A mapping's single values are repeated down its other columns."""
    if isinstance(newdata, pd.DataFrame):
        return newdata
    if not isinstance(newdata, Mapping):
        raise InputError(f"newdata must be a DataFrame or a mapping of columns, not {type(newdata).__name__}.")
    try:
        return pd.DataFrame(newdata, index=[0] if all(np.ndim(v) == 0 for v in newdata.values()) else None)
    except ValueError as problem:
        raise InputError(f"newdata is not a table: {problem}") from None


class Encoded(NamedTuple):
    """One parameter's design for some rows."""

    matrix: np.ndarray
    offset: np.ndarray
    effects: tuple[TermDesign, ...] = ()

    def linear(self, coefficients: np.ndarray, effects: Mapping[str, np.ndarray]) -> np.ndarray:
        """The link-scale values, with unknown effects at 0. All may have a leading axis of draws."""
        values = (self.matrix @ coefficients.T).T + self.offset
        for random in self.effects:
            values += random.contribution(effects[random.name])
        return values

    def given(self, hyperparameters: Mapping[str, np.ndarray]) -> "Encoded":
        """With each term's design at these of its hyperparameters."""
        return self._replace(effects=tuple(own.term.given(own, hyperparameters[own.name]) for own in self.effects))

    def at_draws(
        self, coefficients: np.ndarray, hyperparameters: Mapping[str, np.ndarray], effects: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """`linear` and `unknown_variance`, shaped (draws, rows)."""
        values = coefficients @ self.matrix.T + self.offset
        variance: np.ndarray | float = 0.0
        for random in self.effects:
            added, unknown = random.term.at_draws(random, hyperparameters[random.name], effects[random.name])
            values += added
            variance = variance + unknown
        return values, variance

    def unknown_variance(self, factors: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """That of what the effects of levels that were never fitted add to each row."""
        return sum(random.unknown_variance(factors) for random in self.effects)


def encode_rows(predictor: Predictor, frame: pd.DataFrame, effects: bool, strict: bool = False) -> Encoded:
    """Groups whose columns are absent are left out. With `strict`, a factor's new level is an error."""
    matrix, offset = predictor.encoding.apply(frame) if strict else apply_where_possible(predictor.encoding, frame)
    if strict and predictor.encoding.state.aliased and (lost := np.isnan(matrix).any(1) & ~np.isnan(offset)).any():
        warn(f"{lost.sum():,} of the new rows have a combination of factors that the survey lacks, so they get NaN.")
    terms = [random.term for random in predictor.effects if random.term.is_predicted(frame.columns, effects)]
    return Encoded(matrix, offset, tuple(term.at(frame) for term in terms))


class Rows:
    """The rows for which a quantity is wanted: those of `newdata`, or else the survey's own units."""

    def __init__(self, model: Model, design: Design, name: str, newdata: NewData, effects: bool = True) -> None:
        quantities = model.quantities()
        survey = design.survey
        if not isinstance(name, str) or name not in quantities:
            raise unknown("quantity to predict", name, quantities)
        self.quantity: Quantity = quantities[name]
        self._predictors = {parameter: design.predictors[parameter] for parameter in self.quantity.parameters}
        self._strict = newdata is not None
        self._effects = effects
        first = self._predictors[self.quantity.parameters[0]]
        _, level, split, protocols = first.request
        held = dict(self.quantity.held)
        # Where a plot's size is also a covariate, it keeps its own value, and is divided out afterwards.
        formulas = [parse_formula(model.formulas[name], name) for name in self.quantity.parameters]
        read = {column for formula in formulas for column in formula.columns(_all_columns(design))} if held else set()
        self._sizes = {column: held.pop(column) for column in read & held.keys()}
        self._abundance = model.with_role("abundance")
        if newdata is None:
            self.index = unit_index(survey, level)
            self.frames = {
                name: unit_frame(survey, Request(predictor.request.formula, level, split)).assign(**held)
                for name, predictor in self._predictors.items()
            }
            if protocols:
                own = rows_of_protocols(survey, protocols)
                self.index = self.index[own]
                self.frames = {name: rows[own.repeat(first.copies or 1)] for name, rows in self.frames.items()}
            repeated = (first.copies or 1) > 1
        else:
            frame = as_frame(newdata).assign(**held)
            _check_seasons(name, level, survey, frame)
            for doubt in absurd_values(self._predictors.values(), frame.drop(columns=list(held))):
                warn(doubt)
            for doubt in field_doubts(self._predictors.values(), frame) if effects else ():
                warn(doubt)
            self.index = frame.index
            read = {column for p in self._predictors.values() for column in p.encoding.columns}
            for term in (random.term for p in self._predictors.values() for random in p.effects):
                if effects or term.population_level:
                    read.update(term.columns, *(encoding.columns for encoding in term.encodings))
            frame, each_species = with_species(survey, frame, read | ({"species"} if effects else set()))
            if each_species:
                self.index = crossed(self.index, survey.species)
            absent = set(first.encoding.columns) - set(frame.columns)
            repeated = split is not None and bool(absent & set(split.copies(survey).columns))
            if split and repeated:
                frame = Split.apply(split, survey, frame)
            self.frames = dict.fromkeys(self._predictors, frame)
        if split and repeated:
            self.index = _for_each_copy(self.index, split.copies(survey))

    @property
    def width(self) -> int:
        """The most columns that any of the designs has."""
        terms = [random.term.terms for predictor in self._predictors.values() for random in predictor.effects]
        return max(map(len, [*terms, *(predictor.terms for predictor in self._predictors.values())]))

    def chunks(self, rows: int) -> Iterator[tuple[slice, dict[str, Encoded]]]:
        """Runs of at most `rows` rows, with each parameter's design."""
        for start in range(0, len(self.index), rows):
            part = slice(start, start + rows)
            yield part, {name: self._encoded(name, self.frames[name].iloc[part]) for name in self._predictors}

    def _encoded(self, name: str, frame: pd.DataFrame) -> Encoded:
        encoded = encode_rows(self._predictors[name], frame, self._effects, self._strict)
        for column, unit in self._sizes.items() if self._abundance and name == self._abundance.name else ():
            with np.errstate(divide="ignore", invalid="ignore"):
                size = np.log(frame[column].to_numpy(float, na_value=np.nan) / unit)
            encoded = encoded._replace(offset=encoded.offset - size)
        return encoded


def _for_each_copy(index: pd.Index, copies: pd.DataFrame) -> pd.MultiIndex:
    keys = index.to_frame(index=False)
    added = copies[[column for column in copies.columns if column not in keys.columns]]
    return pd.MultiIndex.from_frame(keys.merge(added, how="cross"), names=[*index.names, *added.columns])


def _all_columns(design: Design) -> list[str]:
    return [column for predictor in design.predictors.values() for column in predictor.frame.columns]


def _check_seasons(name: str, level: Level, survey: Survey, frame: pd.DataFrame) -> None:
    if level == "start" and "season" in frame.columns:
        later = [season for season in frame["season"].dropna().unique() if not _same(season, survey.seasons[0])]
        if later:
            warn(
                f"{name} is that of the first season, {survey.seasons[0]}, even where newdata names season {later[0]}. "
                "For later seasons use latent(), total() or forecast()."
            )


def _same(label: object, other: object) -> bool:
    return bool(label == other) or str(label) == str(other)


def sensitivities(quantity: Quantity, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray | float]:
    """The derivative of the quantity, on its link scale, by each parameter's linear predictor."""
    if quantity.is_parameter:
        return dict.fromkeys(values, 1.0)
    step = 1e-5
    return {
        name: (quantity.combine({**values, name: x + step}) - quantity.combine({**values, name: x - step})) / (2 * step)
        for name, x in values.items()
    }
