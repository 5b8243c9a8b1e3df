"""From a formula and a table to a design matrix, and the same again for new data.

The matrix is assembled in NumPy. formulaic's materializer takes milliseconds per call, a large share of a
compiled fit, and it evaluates terms as Python.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nmix_jax.data.formula import values
from nmix_jax.data.formula.aliased import find_aliases, without_aliases
from nmix_jax.data.formula.columns import INTERCEPT, ColumnPlan
from nmix_jax.data.formula.evaluate import evaluate
from nmix_jax.data.formula.learnt import Learnt
from nmix_jax.data.formula.parse import Formula
from nmix_jax.data.formula.values import NotFiniteError, Value
from nmix_jax.errors import InputError, abridged, unknown


@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula with the centres, scales, bases and factor levels of the table that it was fitted to.

    Attributes:
        formula: The formula.
        terms: The names of the matrix's columns.
        columns: The columns of a table that the fixed terms and offsets read.
        state: What it learnt from that table.
    """

    formula: Formula
    terms: tuple[str, ...]
    columns: tuple[str, ...]
    state: Learnt = field(repr=False)
    _plan: ColumnPlan = field(repr=False)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The fitted levels of each factor, the reference first, by its text in the formula."""
        return dict(self.state.levels)

    @property
    def learnt(self) -> tuple[str, ...]:
        """The calls, such as `scale(x)`, whose result depends on the whole of the fitted table."""
        return tuple(label for label, state in self.state.calls.items() if state)

    def apply(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, terms) matrix and (rows,) offset of new data. A row with a missing value is all NaN.

        So is the matrix's row for a combination of factors that the fitted table lacked.

        Raises:
            InputError: A column is absent or of another type than was fitted, or a level is new.
        """
        series = _select(self.formula, frame, self.columns)
        complete = np.ones(len(frame), dtype=bool)
        for column in series.values():
            complete &= column.notna().to_numpy()
        rows = int(complete.sum())
        if rows and rows == len(frame):
            return self._built(series, rows)
        matrix = np.full((len(frame), len(self.terms)), np.nan)
        offset = np.full(len(frame), np.nan)
        if rows:
            series = {name: column[complete] for name, column in series.items()}
            matrix[complete], offset[complete] = self._built(series, rows)
        return matrix, offset

    def _built(self, series: dict[str, pd.Series], rows: int) -> tuple[np.ndarray, np.ndarray]:
        matrix, offset = self._plan.build(_variables(self.formula, series, self.state, rows), rows)
        return without_aliases(matrix, self._plan.names, self.state.aliased), offset


def encode(
    formula: Formula, frame: pd.DataFrame, earlier: str | None = None
) -> tuple[Encoding, np.ndarray, np.ndarray]:
    """Fit a formula's fixed terms to a table. The result depends on nothing but the arguments.

    Args:
        formula: The formula. Its random terms are ignored.
        frame: One row per unit of the parameter, with no missing values in the columns used.
        earlier: What was learnt from another table, as JSON, to be kept. This one then need not determine the terms.

    Returns:
        The fitted encoding, the float64 (rows, terms) matrix and the (rows,) offset.

    Raises:
        InputError: For an unknown column, a non-finite value, a one-level factor or collinear terms.
    """
    columns = formula.fixed_columns(frame.columns.tolist())
    rows = len(frame)
    state = Learnt() if earlier is None else Learnt.from_json(earlier)
    if not rows:
        raise formula.error("There are no rows to fit it to.")
    try:
        variables = _variables(formula, _select(formula, frame, columns), state, rows, fitting=True)
        plan = ColumnPlan(formula, variables, rows)
        matrix, offset = plan.build(variables, rows)
        if not (np.isfinite(matrix).all() and np.isfinite(offset).all()):  # finite factors, infinite product
            for label, column in zip((*plan.owners, "the offset"), (*matrix.T, offset), strict=True):
                with _naming(formula, label):
                    values.require_finite(column)
    except NotFiniteError as bad:
        raise formula.error(_not_finite(bad, frame)) from None
    if earlier is None:
        state.aliased, involved = find_aliases(formula, plan, variables, matrix)
        if involved:
            raise formula.error(_collinear(plan, matrix, involved))
    terms = tuple(name for name in plan.names if name not in state.aliased)
    if len(terms) < len(plan.names):
        matrix = without_aliases(matrix, plan.names, state.aliased)
        if (lost := np.isnan(matrix).any(1)).any():
            place = _place(frame, int(lost.argmax()))
            raise formula.error(f"The combination of factors at {place} was not in the data that it was fitted to.")
    return Encoding(formula, terms, columns, state, plan), matrix, offset


def _select(formula: Formula, frame: pd.DataFrame, columns: tuple[str, ...]) -> dict[str, pd.Series]:
    series = {}
    for name in columns:
        if name not in frame.columns:
            raise formula.error(f"The new data lack a column. {unknown('column', name, frame.columns)}")
        series[name] = frame[name]
        if series[name].ndim > 1:
            raise formula.error(f"The table has more than one column named {name!r}.")
    return series


@contextmanager
def _naming(formula: Formula, label: str) -> Iterator[None]:
    """Add the formula and the `label` of one of its parts to an error raised within."""
    try:
        yield
    except InputError as problem:
        raise formula.error(f"{label}: {problem}") from None
    except RecursionError:
        raise formula.error("It is nested too deeply.") from None
    except NotFiniteError as bad:
        bad.label = label
        raise


def _variables(
    formula: Formula, series: dict[str, pd.Series], state: Learnt, rows: int, fitting: bool = False
) -> dict[str, Value]:
    """Every variable and offset of the formula by its label, as a number, matrix or factor per row."""
    columns = {}
    for name, column in series.items():
        with _naming(formula, f"column {name!r}"):
            value = values.read_column(column)
            columns[name] = values.conform(value, state.kinds.setdefault(name, value.kind))
    nodes = {node.label: node for term in (*formula.terms, formula.offsets) for node in term}
    variables = {}
    for label, node in nodes.items():
        with _naming(formula, label), np.errstate(all="ignore"):
            value = evaluate(node, columns, state.calls)
            if value.is_list:
                raise InputError("a list of constants is not a term.")
            if not value.data.ndim:
                value = value._replace(data=np.full(rows, value.data))
            if value.labelled or value.kind == "logical":
                value = values.as_factor(value)
                if label not in state.levels:
                    state.levels[label] = _fit_levels(value)
                value = values.recode(value, state.levels[label])
            elif fitting:
                values.require_finite(value.data)
            variables[label] = value
    return variables


def _fit_levels(factor: Value) -> tuple[str, ...]:
    if factor.data.min() < 0:
        raise NotFiniteError(int(factor.data.argmin()), math.nan)
    levels = values.used_levels(factor)
    if len(levels) < 2:
        raise InputError(f"it has only one level, {levels[0]!r}, so there is nothing to compare. Remove it.")
    return levels


def _place(frame: pd.DataFrame, row: int) -> str:
    keys = [key for key in ("site", "season", "visit") if key in frame.columns]
    return ", ".join(f"{key} {values.level_label(frame[key].iloc[row])}" for key in keys) or f"row {row + 1}"


def _not_finite(bad: NotFiniteError, frame: pd.DataFrame) -> str:
    return (
        f"{bad.label} meets the value {bad.value} at {_place(frame, bad.row)}. "
        "Every value must be finite: correct the data or change the term."
    )


def _collinear(plan: ColumnPlan, matrix: np.ndarray, involved: list[int]) -> str:
    *others, last = (plan.names[index] for index in involved)
    owner = plan.owners[involved[-1]]
    if matrix.shape[1] > len(matrix):
        return (
            f"It has {matrix.shape[1]} coefficients but only {len(matrix)} rows, so {last!r} is collinear "
            "with the terms before it. Use fewer terms."
        )
    if not others:
        return f"{last!r} is constant at 0, so its effect cannot be estimated. Remove {owner} or merge levels."
    if others == [INTERCEPT]:
        value = matrix[0, involved[-1]]
        return f"{last!r} is constant (always {value:g}), so it is collinear with the intercept. Remove {owner}."
    owners = ", ".join(dict.fromkeys(plan.owners[index] for index in involved))
    return (
        f"{last!r} is collinear with {abridged(map(repr, others), 10)}, so their effects cannot be told apart. "
        f"Remove or change one of these terms: {owners}."
    )
