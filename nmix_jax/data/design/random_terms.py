"""What every kind of random term provides, and all that the rest of the package does with one.

A term's effects form a (levels, width) array. Each row of a table belongs to one level, and gains its row of the
term's matrix times that level's effects. Groups have many levels and few columns; a basis has one level and many.
"""

import abc
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from nmix_jax.data.design.covariance import Covariance
from nmix_jax.data.formula.encoding import Encoding
from nmix_jax.data.formula.learnt import Learnt
from nmix_jax.data.formula.parse import Formula

Matrix: TypeAlias = Any
"""A NumPy array, or one of SciPy's compressed sparse rows with as many entries in every row."""


class DefaultPrior(NamedTuple):
    """The name of a numpyro distribution, and its arguments."""

    distribution: str
    arguments: tuple[float, ...]


class Scale(NamedTuple):
    """A positive hyperparameter. Its start and its prior are on its natural scale.

    Attributes:
        name: As `variance_components` shows it: "sd (Intercept)", or "range".
        start: Where a search begins.
        prior: The default.
    """

    name: str
    start: float
    prior: DefaultPrior

    @property
    def key(self) -> str:
        """As users write it in `priors` and `sd`, where a standard deviation goes by the name of its effect."""
        return self.name.removeprefix("sd ")


def levels_in(frame: pd.DataFrame, columns: Sequence[str]) -> pd.MultiIndex:
    """The level of each row. With no columns to tell them apart, all rows share one."""
    if columns:
        return pd.MultiIndex.from_frame(frame[list(columns)])
    return pd.MultiIndex([["all"]], [np.zeros(len(frame), int)])


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomTerm(abc.ABC):
    """One random term of a formula, as fitted to a table. A new kind subclasses this and joins `predictor.KINDS`.

    Attributes:
        parameter: The parameter that it adds to.
        label: What tells it from that parameter's other random terms, such as "site".
        terms: The names of its matrix's columns.
        covariance: That of one level's effects.
        encodings: The formulas by which it reads covariates.
        columns: The columns whose combinations are its levels. By default there is one level.
        levels: The combinations among the units that were fitted.
        population_level: Whether it is part of the mean, as a smooth is. It then stays in a prediction that leaves out
            the random effects, and a simulation from a fit keeps its estimated effects.
    """

    parameter: str
    label: str
    terms: tuple[str, ...]
    covariance: Covariance
    encodings: tuple[Encoding, ...]
    columns: tuple[str, ...] = ()
    levels: pd.MultiIndex = field(default_factory=lambda: levels_in(pd.DataFrame(index=[0]), ()))
    population_level: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def fit(cls, formula: Formula, frame: pd.DataFrame, earlier: str | None) -> Sequence[Self]:
        """A formula's terms of this kind, learnt from the units that enter the likelihood.

        `earlier` is what `learnt` gave for another table, as JSON, and is to be kept: see `encode`.
        """

    @abc.abstractmethod
    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """The (rows, width) design of any rows, fitted or new. It is NaN for a row that cannot be encoded."""

    @abc.abstractmethod
    def scales(self, fitted: Matrix) -> tuple[Scale, ...]:
        """The covariance's positive hyperparameters, in order, given the matrix of the units that were fitted."""

    def covering(self, frame: pd.DataFrame) -> Self:
        """The term with a `matrix` for all of a survey's units, and not only for those that were fitted."""
        return self

    def given(self, rows: "TermDesign", hyperparameters: np.ndarray) -> "TermDesign":
        """New rows, with the `matrix` and the `residual` that they have at these hyperparameters."""
        return rows

    def drift(self, rows: "TermDesign", hyperparameters: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """How each row's contribution moves with each hyperparameter through `given`, with the effects held."""
        return np.zeros((len(rows.frame), len(hyperparameters)))

    def at_draws(
        self, rows: "TermDesign", hyperparameters: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """At each draw and row, what the effects add, and the variance of what is unknown."""
        variance = rows.variance(self.covariance.factor(hyperparameters)) * rows.unknown if rows.unknown.any() else 0.0
        return rows.contribution(effects), variance

    def residual_covariance(self, rows: "TermDesign", others: "TermDesign", hyperparameters: np.ndarray) -> np.ndarray:
        """That of the unknown parts of two sets of rows. Rows of one unfitted level share its effects."""
        factor = self.covariance.factor(hyperparameters)
        codes = levels_in(pd.concat([rows.frame, others.frame]), self.columns).factorize()[0]
        shared = codes[: len(rows.frame), None] == codes[len(rows.frame) :]
        return (rows.matrix @ factor) @ (others.matrix @ factor).T * (shared & rows.unknown[:, None])

    def at_limit(self, values: np.ndarray, loose: np.ndarray, effects: np.ndarray) -> list[str]:
        """What it means that the counts leave the `loose` hyperparameters undetermined. [] gives the general words."""
        return []

    def learnt(self) -> Learnt:
        """All that its matrix takes from the fitted table, such as centres and knots."""
        return Learnt.merged(encoding.state for encoding in self.encodings)

    @property
    def name(self) -> str:
        """As users write it in `priors` and `sd`: "abundance|site"."""
        return f"{self.parameter}|{self.label}"

    @property
    def shape(self) -> tuple[int, int]:
        """That of its effects."""
        return len(self.levels), len(self.terms)

    @property
    def labels(self) -> list[Hashable]:
        """One for each level."""
        return [level[0] if len(level) == 1 else ":".join(map(str, level)) for level in self.levels]

    @property
    def levels_by_column(self) -> dict[str, pd.Index]:
        """The value of each of `columns` at each level."""
        return {column: self.levels.get_level_values(at) for at, column in enumerate(self.columns)}

    @property
    def effect_names(self) -> tuple[str, ...]:
        """One for each effect, level by level."""
        return tuple(f"{level} {term}" for level in self.labels for term in self.terms)

    @property
    def correlation_names(self) -> list[str]:
        return [f"cor {self.terms[j]}, {self.terms[i]}" for i, j in self.covariance.pairs]

    def is_predicted(self, columns: Collection[str], effects: bool) -> bool:
        """Whether it enters a prediction from a table with these columns, made with or without the `effects`."""
        return (effects or self.population_level) and set(self.columns) <= set(columns)

    def with_levels_of(self, frame: pd.DataFrame) -> Self:
        return replace(self, levels=levels_in(frame, self.columns).unique())

    def at(self, frame: pd.DataFrame) -> "TermDesign":
        return TermDesign(self, frame, self.codes(frame), self.matrix(frame))

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position in `levels`; −1 for a level that was not fitted."""
        rows = levels_in(frame, self.columns)
        codes = self.levels.get_indexer(rows)
        if (new := codes < 0).any():  # The labels may have been read as text on one side and as numbers on the other.
            fitted = _as_text(self.levels)
            codes[new] = fitted.get_indexer(_as_text(rows[new])) if fitted.is_unique else -1
        return codes


def _as_text(labels: pd.Index) -> pd.MultiIndex:
    """A gap in a column of whole numbers makes them all floats, so 3.0 is read as 3."""
    return pd.MultiIndex.from_frame(labels.to_frame(index=False).convert_dtypes().astype(str))


@dataclass(frozen=True, eq=False)
class TermDesign:
    """A random term at some rows. A `factor` below is its covariance's L.

    Attributes:
        term: The term.
        frame: The rows.
        codes: Each one's position among the term's levels, or −1 if its level was not fitted.
        matrix: Shaped (rows, width).
        residual: The variance that is left at each row when the effects are known, as between a field's knots.
    """

    term: RandomTerm
    frame: pd.DataFrame
    codes: np.ndarray
    matrix: Matrix
    residual: np.ndarray | float = 0.0

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the matrix's entries in each row, and those entries."""
        if isinstance(self.matrix, np.ndarray):
            return np.broadcast_to(np.arange(self.matrix.shape[1]), self.matrix.shape), self.matrix
        return self.matrix.indices.reshape(len(self.codes), -1), self.matrix.data.reshape(len(self.codes), -1)

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def parameter(self) -> str:
        return self.term.parameter

    @property
    def unknown(self) -> np.ndarray:
        """Which rows have a level that was not fitted. Only the covariance is known of its effects."""
        return self.codes < 0

    @cached_property
    def level_numbers(self) -> np.ndarray:
        """Numbers from 0 that rows share if they share a level, fitted or not."""
        if not self.term.columns:
            return self.codes
        return self.frame.groupby(list(self.term.columns), dropna=False, observed=True).ngroup().to_numpy()

    def first_effects(self, start: int) -> np.ndarray:
        """Where each row's effects begin, if the term's are laid end to end from `start`; −1 if they are unknown."""
        return np.where(self.unknown, -1, start + self.term.covariance.width * self.codes)

    def contribution(self, effects: np.ndarray) -> np.ndarray:
        """What effects shaped (..., levels, width) add to each row, shaped (..., rows). Unknown ones add 0."""
        if effects.shape[-2] == 1:  # A copy of a wide basis's effects for every row would not fit in memory.
            added = (self.matrix @ effects.reshape(-1, effects.shape[-1]).T).T
            return added.reshape(*effects.shape[:-2], len(self.codes)) * ~self.unknown
        return np.einsum("...uk,uk->...u", effects[..., self.codes, :], self.matrix) * ~self.unknown

    def conditional_variance(self, factors: np.ndarray) -> np.ndarray:
        """That of `contribution`, given a (levels, width, width) factor of each level's own covariance."""
        return np.square(self.contribution(np.moveaxis(factors, -1, 0))).sum(0)

    def variance(self, factor: np.ndarray) -> np.ndarray:
        """That of what new effects would add to each row. A `factor` may have leading axes."""
        return np.square(self.matrix @ factor).sum(-1)

    def unknown_variance(self, factors: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """That of what the unknown effects, and any residual, add to each row."""
        return self.variance(factors[self.name]) * self.unknown if self.unknown.any() else self.residual

    def draw(self, factor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New effects for the fitted levels."""
        return rng.normal(size=self.term.shape) @ factor.T

    def draw_unknown(self, factor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of what the unknown effects add to each row. Rows of one level share their effects."""
        effects = rng.normal(size=(self.level_numbers.max() + 1, len(factor))) @ factor.T
        return (effects[self.level_numbers] * self.matrix).sum(1) * self.unknown
