"""The candidate terms of a selection, and the rows that all of them can be fitted to."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.formula.syntax import Node
from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError, unknown, warn
from nmix_jax.models.model import Model, design_for

Terms: TypeAlias = str | Sequence[str]


class Term(NamedTuple):
    """A term of one parameter's formula. `powers` has the exponent of each variable that it multiplies."""

    parameter: str
    label: str
    powers: frozenset[tuple[str, float]]

    def needs(self, other: "Term") -> bool:
        """Whether `other` is of lower order, as a is to a:b and to I(a^2)."""
        own = dict(self.powers)
        lower = all(power <= own.get(variable, 0) for variable, power in other.powers)
        return other.parameter == self.parameter and other.powers != self.powers and lower


def terms_of(parameter: str, given: Terms) -> list[Term]:
    """The fixed terms of a formula, or of a list of formulas or terms."""
    if not isinstance(given, Sequence):
        raise InputError(f"The terms for {parameter} must be a formula or a list, not {type(given).__name__}.")
    found = {}
    for text in [given] if isinstance(given, str) else given:
        formula = parse_formula(text, parameter)
        for label, variables in zip(formula.term_labels, formula.terms, strict=True):
            powers = frozenset(map(_power, variables))
            found[powers] = Term(parameter, label, powers)
    return list(found.values())


def candidate_terms(parameter: str, given: Terms) -> list[Term]:
    terms = terms_of(parameter, given)
    for formula in (parse_formula(text, parameter) for text in ([given] if isinstance(given, str) else given)):
        if formula.offsets or formula.random_labels:
            raise formula.error("Offsets and random effects cannot be candidates. Put them in the starting model.")
    return terms


def _power(variable: Node) -> tuple[str, float]:
    if variable.kind == "call" and variable.head == "I" and len(variable.args) == 1:
        inner = variable.args[0]
        if inner.kind == "binary" and inner.head == "^" and inner.args[1].kind == "number":
            return inner.args[0].label, float(inner.args[1].head)
    return variable.label, 1.0


def new_terms(model: Model, candidates: Mapping[str, Terms]) -> list[Term]:
    """The candidates that the model does not have already."""
    if not isinstance(candidates, Mapping):
        raise InputError("candidates must map parameters to terms, as in {'abundance': '~ elev + forest'}.")
    found = []
    for parameter, given in candidates.items():
        if parameter not in model.formulas:
            raise unknown("parameter in candidates", parameter, model.formulas)
        present = {term.powers for term in terms_of(parameter, model.formulas[parameter])}
        found += [term for term in candidate_terms(parameter, given) if term.powers not in present]
    return found


def with_terms(model: Model, terms: Iterable[Term]) -> Model:
    formulas: dict[str, str] = {}
    for parameter, label, _ in terms:
        text = formulas.get(parameter, model.formulas[parameter])
        formulas[parameter] = f"~ {label}" if text.strip("~ ") == "1" else f"{text} + {label}"
    return model.replace(**formulas)


def quiet_design(model: Model, survey: Survey) -> Design:
    """The design, without repeating the warnings that the survey has given once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return design_for(model, survey)


def shared_rows(model: Model, survey: Survey, terms: Sequence[Term]) -> Survey:
    """The survey without the counts that the model, or any of the terms, lacks a covariate for."""
    rows = design_for(model, survey).rows
    shared = rows
    lacking = []
    for term in terms:
        own = quiet_design(with_terms(model, [term]), survey).rows
        shared = np.intersect1d(shared, own, assume_unique=True)
        if len(own) < len(rows):
            lacking.append(term.label)
    if lacking:
        warn(
            f"Left out {len(rows) - len(shared):,} of {len(rows):,} counts from every model, so that all are compared "
            f"on the same rows, because of missing values in {', '.join(map(repr, dict.fromkeys(lacking)))}."
        )
    counts = np.full(len(survey.counts), np.nan)
    counts[shared] = survey.counts[shared]
    return survey.with_counts(counts)
