"""Which columns each term gives, what they are called, and how they are multiplied out."""

import itertools
import math

import numpy as np

from nmix_jax.data.formula.parse import Formula
from nmix_jax.data.formula.values import Value

INTERCEPT = "(Intercept)"
MAX_COLUMNS = 5000
MAX_CELLS = 500_000_000

Part = tuple[str, int]
"""A variable's label, and for a factor the first level with a column: 1 for contrasts, 0 for every level."""


class ColumnPlan:
    """The columns of a design matrix, in R's order and with R's contrasts.

    Attributes:
        names: Each column's name. They are unique.
        owners: The label of the term that each column comes from.
    """

    def __init__(self, formula: Formula, variables: dict[str, Value], rows: int) -> None:
        self._formula = formula
        self._terms = _codings(formula, variables)
        names = [INTERCEPT] if formula.intercept else []
        owners = names.copy()
        for term, owner in zip(self._terms, formula.term_labels, strict=True):
            pieces = [_names(label, variables[label], first) for label, first in term]
            width = len(names) + math.prod(map(len, pieces))
            if width > MAX_COLUMNS or width * rows > MAX_CELLS:
                raise formula.error(
                    f"With {owner} it has {width:,} coefficients for {rows:,} rows, above the limit of "
                    f"{MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Is a numeric column being read as text?"
                )
            block = pieces[0]
            for piece in pieces[1:]:
                block = [f"{left}:{right}" for right in piece for left in block]
            names += block
            owners += [owner] * len(block)
        self.names = _unique(names)
        self.owners = tuple(owners)

    def build(self, variables: dict[str, Value], rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, columns) matrix, stored column by column, and the summed offsets."""
        matrix = np.empty((len(self.names), rows))
        offset = np.zeros(rows)
        start = 1 if self._formula.intercept else 0
        matrix[:start] = 1.0
        with np.errstate(all="ignore"):
            for term in self._terms:
                block, *others = (_block(variables[label], first) for label, first in term)
                for other in others:
                    block = (other[:, None] * block).reshape(-1, rows)
                matrix[start : start + len(block)] = block
                start += len(block)
            for label in self._formula.offset_labels:
                offset += variables[label].data
        return matrix.T, offset


def _codings(formula: Formula, variables: dict[str, Value]) -> list[list[Part]]:
    """Decide where a factor gives up its reference level.

    It does when the rest of its term is already in the model: empty, or within an earlier term. Without an
    intercept, the first factor of all keeps every level and stands in for it.
    """
    terms: list[list[Part]] = []
    earlier: list[set[str]] = [set()]
    has_baseline = formula.intercept
    for term in formula.terms:
        labels = [node.label for node in term]
        terms.append([])
        for label in labels:
            contrasts = False
            if variables[label].labelled:
                rest = set(labels) - {label}
                contrasts = has_baseline and any(rest <= other for other in earlier)
                has_baseline = True
            terms[-1].append((label, int(contrasts)))
        earlier.append(set(labels))
    return terms


def _names(label: str, value: Value, first: int) -> list[str]:
    if value.ordered and first:
        return [
            label + (f".{'LQC'[degree - 1]}" if degree < 4 else f"^{degree}") for degree in range(1, len(value.levels))
        ]
    if value.labelled:
        return [label + level for level in value.levels[first:]]
    if value.kind == "matrix" and value.levels:
        return [f"{label}:{level}" for level in value.levels]
    if value.kind == "matrix" and len(value.data) != 1:
        return [f"{label}{index + 1}" for index in range(len(value.data))]
    return [label]


def _block(value: Value, first: int) -> np.ndarray:
    """One variable's (columns, rows) block."""
    if not value.labelled:
        return np.atleast_2d(value.data)
    if value.ordered and first:
        return np.where(value.data < 0, np.nan, _polynomial_contrasts(len(value.levels))[:, value.data])
    indicators = value.data == np.arange(first, len(value.levels))[:, None]
    return np.where(value.data < 0, np.nan, indicators) if value.data.min() < 0 else indicators


def _polynomial_contrasts(levels: int) -> np.ndarray:
    """R's contr.poly, as (degrees, levels): each is the last times the position, less its part in all before it."""
    position = np.linspace(-1, 1, levels)
    basis = np.full((levels, levels), levels**-0.5)
    for degree in range(1, levels):
        following = position * basis[degree - 1]
        following -= basis[:degree] @ following @ basis[:degree]
        basis[degree] = following / np.linalg.norm(following)
    return np.where(np.abs(basis) < 1e-15, 0, basis)[1:]


def _unique(names: list[str]) -> tuple[str, ...]:
    """Number the repeats, as when factor `a` has a level `b` and there is a column `ab` too."""
    taken = set(names)
    result: dict[str, None] = {}
    for name in names:
        if name in result:
            name = next(numbered for copy in itertools.count(1) if (numbered := f"{name}.{copy}") not in taken)
            taken.add(name)
        result[name] = None
    return tuple(result)
