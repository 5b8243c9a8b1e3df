"""The coordinates that searches and samplers move in, and the way back to the user's coefficients.

Each design matrix is replaced by orthonormal columns with the same span. Elevation in metres and its square
then behave as standardised covariates do, and a unit step changes a linear predictor by about one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.model import Model
from nmix_jax.models.parameter import Parameter

AT_LIMIT = 690.0
"""Stands in for an infinite link-scale value: e⁻⁶⁹⁰ is 0 for every purpose, and still has a logarithm."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """coefficients = basis · θ + shift, where the coefficients of all parameters are laid end to end.

    Attributes:
        spans: Where each parameter's coefficients lie.
        free: Where its coordinates lie in θ. Empty for a fixed parameter.
        basis: Block diagonal, shaped (coefficients, coordinates).
        shift: The fixed coefficients, and 0 elsewhere.
        centres: For each parameter, the mean row of its design matrix and its mean offset.
    """

    spans: dict[str, slice]
    free: dict[str, slice]
    basis: np.ndarray
    shift: np.ndarray
    centres: dict[str, tuple[np.ndarray, float]]

    @classmethod
    def of(cls, model: Model, design: Design, fixed: Mapping[str, float] | None = None) -> "Coordinates":
        """`fixed` holds parameters at values on their natural scales."""
        held = checked_fixed(model, fixed)
        size = sum(len(predictor.terms) for predictor in design.predictors.values())
        spans = {}
        free = {}
        centres = {}
        basis = np.zeros((size, size))
        shift = np.zeros(size)
        row = column = 0
        for parameter in model.parameters:
            name = parameter.name
            predictor = design.predictors[name]
            matrix, offset = predictor.fitted()
            width = 0 if name in held else matrix.shape[1]
            spans[name] = slice(row, row + matrix.shape[1])
            free[name] = slice(column, column + width)
            centres[name] = (matrix.mean(0), float(offset.mean()))
            if name in held:
                shift[spans[name]] = _held_coefficients(parameter, predictor, held[name])
            elif width:
                triangle = np.linalg.qr(matrix, mode="r") / np.sqrt(len(matrix))
                basis[spans[name], free[name]] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
            row = spans[name].stop
            column = free[name].stop
        return cls(spans, free, basis[:, :column], shift, centres)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Anything with a row for each coefficient, by parameter."""
        return {name: vector[span] for name, span in self.spans.items()}

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return self.basis @ theta + self.shift

    def position(self, coefficients: np.ndarray) -> np.ndarray:
        """The θ that gives these coefficients."""
        rows = self.basis.any(1)
        return np.linalg.solve(self.basis[rows], (coefficients - self.shift)[rows])

    def mean(self, name: str, centre: tuple[np.ndarray, Any] | None = None) -> tuple[np.ndarray, Any]:
        """(m, c) such that the parameter's linear predictor is m · θ + c at `centre`, or on average."""
        row, offset = centre or self.centres[name]
        span = self.spans[name]
        return row @ self.basis[span], offset + row @ self.shift[span]

    def start(self, levels: Mapping[str, float]) -> np.ndarray:
        """The θ at which each linear predictor is flat, apart from its offset, and has the given mean."""
        means = {name: self.mean(name) for name in self.spans}
        return sum((m * (levels[name] - c) for name, (m, c) in means.items()), np.zeros(self.size))


def coefficient_index(design: Design) -> pd.MultiIndex:
    """The (parameter, term) of each coefficient."""
    names = list(design.predictors)
    terms = [term for predictor in design.predictors.values() for term in predictor.terms]
    distinct = {term: code for code, term in enumerate(dict.fromkeys(terms))}
    owners = np.repeat(np.arange(len(names)), [len(p.terms) for p in design.predictors.values()])
    levels = [pd.Index(names, dtype=object), pd.Index(list(distinct), dtype=object)]
    codes = [owners.tolist(), [distinct[term] for term in terms]]
    return pd.MultiIndex(levels, codes, names=["parameter", "term"], verify_integrity=False)


def checked_fixed(model: Model, fixed: Mapping[str, float] | None) -> Mapping[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must map parameters to values, as in {{'detection': 0.5}}, not {fixed!r}.")
    links = {parameter.name: parameter.link for parameter in model.parameters}
    for name, value in fixed.items():
        if name not in links:
            raise unknown("fixed parameter", name, links)
        low, high = links[name].limits
        if not isinstance(value, int | float | np.number) or not (low <= value <= high and np.isfinite(value)):
            raise InputError(
                f"fixed[{name!r}] must be a number from {low:g} to {high:g}, on its natural scale, not {value!r}."
            )
    return fixed


def _held_coefficients(parameter: Parameter, predictor: Predictor, value: float) -> np.ndarray:
    formula = predictor.encoding.formula
    if formula.text != parameter.default and (predictor.varies or not formula.intercept):
        raise formula.error(f"{parameter.name} is also in fixed=, which holds it at one value. Drop one of them.")
    with np.errstate(divide="ignore"):
        return np.full(len(predictor.terms), np.clip(parameter.link.apply(float(value)), -AT_LIMIT, AT_LIMIT))
