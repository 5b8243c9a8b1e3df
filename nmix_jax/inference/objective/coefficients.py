"""Coefficients as users give them, matched to a design's terms by name wherever they have names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import Grouping
from nmix_jax.data.formula.learnt import Encodings, same_transforms
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.objective.coordinates import AT_LIMIT

Coefficients: TypeAlias = Mapping[Any, Any] | pd.Series
Table = TypeVar("Table", pd.Series, pd.DataFrame)

_ENCODINGS = "nmix_jax_encodings"


def with_encodings(table: Table, design: Design) -> Table:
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
    for name, effects in design.effects.items():
        if isinstance(given.get(name), dict):
            ordered[name] = _effects_in_order(effects.grouping, given[name])
    return ordered


def _effects_in_order(grouping: Grouping, named: Mapping[Any, Any]) -> list[Any]:
    """Effects are named by their level and term, or by their level alone if there is one term."""
    named = {str(key): value for key, value in named.items()}
    labels = [str(level) for level in grouping.labels]
    if len(grouping.terms) > 1 or named.keys().isdisjoint(labels):
        labels = [f"{level} {term}" for level in labels for term in grouping.terms]
    return matched(grouping.name, labels, named, {})


def matched(
    name: str, terms: Sequence[str], named: Mapping[str, Any], levels: Mapping[str, Sequence[str]]
) -> list[Any]:
    """The value of each term. Names that match no term fill the terms that are left, in order and with a warning."""
    known = set(terms)
    respelt = {_own_spelling(name, term, known, levels): term for term in named if term not in known}
    meant = {term: stray for term, stray in respelt.items() if term in known and term not in named}
    placed = set(meant.values())
    strays = [term for term in named if term not in known and term not in placed]
    lacking = [term for term in terms if term not in named and term not in meant]
    if len(strays) > len(lacking):
        raise unknown(f"term of {name}", strays[0], terms)
    if len(lacking) > len(strays):
        raise InputError(f"{name} needs a value for each of {_listed(terms)}, and has none for {_listed(lacking)}.")
    meant |= dict(zip(lacking, strays, strict=True))
    if meant:
        warn(
            f"{name} has no term {_listed(list(meant.values()))}, so that was taken to mean {_listed(list(meant))}. "
            "Use the formula's own names, or a plain list in formula order."
        )
    return [named[meant.get(term, term)] for term in terms]


def _own_spelling(name: str, term: str, terms: set[str], levels: Mapping[str, Sequence[str]]) -> str:
    """`belt_mid` or `belt[T.mid]` as `beltmid`. A level that has no coefficient here is refused."""
    known = {part for own in terms for part in own.split(":")}
    parts = []
    for part in str(term).split(":"):
        factor = max((factor for factor in levels if part.startswith(factor)), key=len, default=None)
        if factor is None or part in known or part == factor:
            parts.append(part)
            continue
        suffix = part.removeprefix(factor)
        written = re.sub(r"^\[(?:T\.)?(.*)\]$|^[ ._=]+(.*)$", r"\1\2", suffix)
        level = next((level for level in levels[factor] if level.casefold() == written.casefold()), None)
        if level is not None and factor + level in known:
            parts.append(factor + level)
        elif level is None and suffix[0] in " ._":  # As in belt_effect, which need not be a level at all.
            parts.append(part)
        else:
            raise InputError(
                f"{name} has no term {term!r} here, where the levels of {factor} are {_listed(levels[factor])}, with "
                "the reference first. Give the design the levels that the coefficients were fitted with, in their "
                "order."
            )
    return ":".join(parts)


def _listed(names: Sequence[str]) -> str:
    return ", ".join([*map(repr, names[:12]), "..."] if len(names) > 12 else map(repr, names))


def check_names(terms: Mapping[str, tuple[str, ...]], given: Mapping[str, Any]) -> None:
    """Refuse coefficients, in formula order, that do not match the terms of each parameter."""
    for name in given:
        if name not in terms:
            raise unknown("parameter", name, terms)
    for name, wanted in terms.items():
        shape = np.shape(given[name]) if name in given else (0,)
        if shape != (len(wanted),) and not (shape == () and len(wanted) == 1):
            raise InputError(
                f"{name} needs {len(wanted)} coefficient{'s' * (len(wanted) != 1)} on the link scale "
                f"({', '.join(wanted[:12])}{', ...' * (len(wanted) > 12)}), and was given {int(np.prod(shape))}"
                + (f", shaped {shape}." if len(shape) > 1 else ".")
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
        carried, given = carried_encodings(coef), by_parameter(coef)
        for name, calls in self._learnt.items():
            if name in carried and same_transforms(carried[name], self._design.encodings[name]):
                self._vouched.add(name)
            elif name in carried:
                self._voice(
                    f"The coefficients of {name} were fitted to another survey, and {_listed(calls)} is learnt afresh "
                    "from this one. Compute it beforehand with constants that both share, as in I((x - 500) / 100)."
                )
            elif isinstance(given.get(name), dict) and name not in self._vouched:
                self._voice(
                    f"The coefficients of {name} do not say what they were fitted to, so {_listed(calls)} is learnt "
                    "afresh from this survey and may mean something else. Pass fit.coef itself, or a plain list if "
                    "they are meant for this survey."
                )

    def _voice(self, doubt: str) -> None:
        if doubt not in self._voiced:
            self._voiced.add(doubt)
            warn(doubt)
