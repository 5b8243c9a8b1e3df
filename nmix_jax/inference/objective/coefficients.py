"""Coefficients as users give them, matched to a design's terms by name wherever they have names."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import RandomTerm
from nmix_jax.data.formula.learnt import Encodings, same_transforms
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.objective.coordinates import AT_LIMIT
from nmix_jax.inference.objective.term_names import listed, matched

Coefficients: TypeAlias = Mapping[Any, Any] | pd.Series
SeriesOrFrame = TypeVar("SeriesOrFrame", pd.Series, pd.DataFrame)

_ENCODINGS = "nmix_jax_encodings"


def with_encodings(table: SeriesOrFrame, design: Design) -> SeriesOrFrame:
    """Mark a table of coefficients with the encodings that they refer to. Its copies and slices keep the mark."""
    table.attrs[_ENCODINGS] = dict(design.encodings)
    return table


def carried_encodings(coef: Coefficients) -> Encodings:
    """The encodings of the parameters whose coefficients were marked by `with_encodings`."""
    carried = {}
    for name in by_parameter(coef):
        source = coef if isinstance(coef, pd.Series) else coef.get(name)
        if isinstance(source, pd.Series) and name in source.attrs.get(_ENCODINGS, {}):
            carried[name] = source.attrs[_ENCODINGS][name]
    return carried


def by_parameter(coef: Coefficients) -> dict[str, Any]:
    """Each parameter's coefficients: a dict by term if they have names, and otherwise as they were given."""
    if not isinstance(coef, Mapping | pd.Series):
        raise InputError(f"Coefficients must map each parameter to its values, not be a {type(coef).__name__}.")
    keys = list(coef.keys())
    if not all(isinstance(key, tuple) and len(key) == 2 for key in keys):
        return {name: by_term(name, coef[name]) for name in keys}
    if len(set(keys)) < len(keys):
        raise InputError(f"{max(keys, key=keys.count)} is given more than once. Give each coefficient once.")
    given: dict[str, Any] = {}
    for (name, term), (_, value) in zip(keys, coef.items(), strict=True):
        given.setdefault(name, {})[term] = value
    return given


def by_term(name: str, values: Any) -> Any:
    """A Series or a mapping as a dict by term. A Series that is numbered, or labelled only `name`, has no terms."""
    if not isinstance(values, pd.Series):
        return dict(values) if isinstance(values, Mapping) else values
    terms = values.index.get_level_values(-1)
    if terms.is_unique and all(isinstance(term, str) and term != name for term in terms):
        return dict(zip(terms, values, strict=True))
    return values.to_numpy()


def in_formula_order(design: Design, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, from `by_parameter`, with each dict by term as a list."""
    ordered = dict(given)
    for name, predictor in design.predictors.items():
        if isinstance(given.get(name), dict):
            ordered[name] = matched(name, predictor.terms, given[name], predictor.encoding.levels)
    for name, random in design.effects.items():
        if isinstance(given.get(name), dict):
            ordered[name] = _effects_in_order(random.term, given[name])
    return ordered


def _effects_in_order(term: RandomTerm, named: Mapping[object, float]) -> list[float]:
    """Effects are named by their level and column, or by their level alone if there is one column."""
    by_text = {str(key): value for key, value in named.items()}
    levels = [str(level) for level in term.labels]
    by_level = len(term.terms) == 1 and not by_text.keys().isdisjoint(levels)
    return matched(term.name, levels if by_level else term.effect_names, by_text, {})


def check_names(terms: Mapping[str, tuple[str, ...]], given: Mapping[str, Any]) -> None:
    """Refuse coefficients, in formula order, that do not match the terms of each parameter."""
    for name in given:
        if name not in terms:
            raise unknown("parameter", name, terms)
    for name, wanted in terms.items():
        shape = np.shape(given[name]) if name in given else (0,)
        if shape != (len(wanted),) and not (shape == () and len(wanted) == 1):
            noun = "coefficient" if len(wanted) == 1 else "coefficients"
            shown = ", ".join([*wanted[:12], "..."] if len(wanted) > 12 else wanted)
            shaped = f", shaped {shape}" if len(shape) > 1 else ""
            raise InputError(
                f"{name} needs {len(wanted)} {noun} on the link scale ({shown}), and was given "
                f"{int(np.prod(shape))}{shaped}."
            )


def coefficient_vectors(design: Design, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A checked vector for each parameter, from `by_parameter`'s result."""
    given = in_formula_order(design, given)
    check_names({name: predictor.terms for name, predictor in design.predictors.items()}, given)
    vectors = {}
    for name in design.predictors:
        try:
            vector = np.atleast_1d(np.asarray(given.get(name, []), float))
        except (TypeError, ValueError):
            vector = np.array([np.nan])
        if np.isnan(vector).any():
            raise InputError(f"The coefficients of {name} must be numbers, not {given[name]!r}.")
        vectors[name] = np.nan_to_num(vector, posinf=AT_LIMIT, neginf=-AT_LIMIT)
    return vectors


class EncodingCheck:
    """For a design that was encoded before its coefficients were known. Each doubt is voiced once."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._learnt = {name: p.encoding.learnt for name, p in design.predictors.items() if p.encoding.learnt}
        self._vouched: set[str] = set()
        self._voiced: set[str] = set()

    def __call__(self, coef: Coefficients) -> None:
        if not self._learnt:
            return
        carried = carried_encodings(coef)
        given = by_parameter(coef)
        for name, calls in self._learnt.items():
            if name in carried and same_transforms(carried[name], self._design.encodings[name]):
                self._vouched.add(name)
            elif name in carried:
                self._voice(
                    f"The coefficients of {name} were fitted to another survey, and {listed(calls)} is learnt afresh "
                    "from this one. Compute it beforehand with constants that both share, as in I((x - 500) / 100)."
                )
            elif isinstance(given.get(name), dict) and name not in self._vouched:
                self._voice(
                    f"The coefficients of {name} do not say what they were fitted to, so {listed(calls)} is learnt "
                    "afresh from this survey and may mean something else. Pass fit.coef itself, or a plain list if "
                    "they are meant for this survey."
                )

    def _voice(self, doubt: str) -> None:
        if doubt not in self._voiced:
            self._voiced.add(doubt)
            warn(doubt)
