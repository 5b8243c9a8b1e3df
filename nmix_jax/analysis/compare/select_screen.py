"""The candidates that Goldstein and de Valpine (2022) drop before selecting."""

import numpy as np

from nmix_jax.analysis.compare.select_terms import Term, Terms, candidate_terms
from nmix_jax.data.design.design import Design
from nmix_jax.data.formula.encoding import encode
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.errors import warn

_MOST_CORRELATED = 0.8


def screened(design: Design, parameter: str, given: Terms) -> list[str]:
    """The terms, less those of a constant covariate and interactions that mostly repeat one of their parts."""
    kept = []
    for term in candidate_terms(parameter, given):
        if reason := _fault(design, term):
            warn(f"Dropped the candidate {term.label!r}, because {reason}.")
        else:
            kept.append(term.label)
    return kept


def _fault(design: Design, term: Term) -> str:
    formula = parse_formula(term.label, term.parameter)
    frame = design.survey.frame.iloc[design.rows]
    frame = frame[list(formula.columns(frame.columns.drop("count")))].dropna()
    for column in frame.columns:
        if frame[column].nunique() < 2:
            return f"{column!r} does not vary"
    if len(formula.terms[0]) == 1:
        return ""
    parts = {
        part.label: encode(parse_formula(part.label, term.parameter), frame)[1][:, 1:] for part in formula.terms[0]
    }
    if any(columns.shape[1] > 1 for columns in parts.values()):
        return ""
    product = np.prod(list(parts.values()), 0).ravel()
    for label, column in parts.items():
        if np.ptp(product) and abs(correlation := np.corrcoef(product, column.ravel())[0, 1]) > _MOST_CORRELATED:
            return f"its correlation with {label!r} is {correlation:.2f}. Centring the covariates may keep it"
    return ""
