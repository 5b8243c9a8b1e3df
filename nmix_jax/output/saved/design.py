"""Checks on a design, in a saved file. The design itself is encoded afresh on loading."""

import warnings

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.data.design.random_terms import RandomTerm
from nmix_jax.data.survey import Survey
from nmix_jax.errors import FitWarning, InputError
from nmix_jax.models.model import Model, design_for
from nmix_jax.output.saved.archive import Fields
from nmix_jax.output.saved.columns import column_record, read_column

_TOLERANCE = 1e-7


def design_record(design: Design) -> dict[str, object]:
    """What the coefficients and effects multiply, in enough detail to notice a change."""
    parameters = [
        {
            "name": name,
            "terms": predictor.terms,
            "checks": _checks(predictor)[0],
            "groupings": [_term_record(random.term) for random in predictor.effects],
        }
        for name, predictor in design.predictors.items()
    ]
    return {"counts_used": len(design.rows), "parameters": parameters}


def _term_record(term: RandomTerm) -> dict[str, object]:
    levels = [{"name": column, **column_record(values)} for column, values in term.levels_by_column.items()]
    return {"terms": term.terms, "levels": levels}


def _checks(predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sum of each column of the design, with weights that tell the rows apart, and each sum's scale."""
    columns = [*predictor.fitted(), *(random.matrix[predictor.used] for random in predictor.effects)]
    weights = 2 + np.sin(np.arange(len(predictor.used)))
    return np.hstack([weights @ part for part in columns]), np.hstack([weights @ abs(part) for part in columns])


def read_design(record: Fields, model: Model, survey: Survey) -> Design:
    """Encode the survey again, and refuse it if the saved estimates would not mean what they did."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        design = design_for(model, survey)
    saved = {part.get("name", str): part for part in record.parts("parameters")}
    if list(saved) != list(design.predictors) or record.get("counts_used", int) != len(design.rows):
        raise _mismatch("parameters, or the counts that it uses,")
    for name, predictor in design.predictors.items():
        if not _matches(saved[name], predictor):
            raise _mismatch(f"terms for {name}")
    return design


def _matches(saved: Fields, predictor: Predictor) -> bool:
    groupings = saved.parts("groupings")
    checks = saved.array("checks", None)
    sums, scales = _checks(predictor)
    return (
        saved.texts("terms") == list(predictor.terms)
        and len(groupings) == len(predictor.effects)
        and all(map(_term_matches, groupings, (random.term for random in predictor.effects)))
        and checks.shape == sums.shape
        and bool((np.abs(checks - sums) <= _TOLERANCE * scales).all())
    )


def _term_matches(saved: Fields, term: RandomTerm) -> bool:
    levels = [list(read_column(part)) for part in saved.parts("levels")]
    return saved.texts("terms") == list(term.terms) and levels == list(map(list, term.levels_by_column.values()))


def _mismatch(what: str) -> InputError:
    return InputError(
        f"The model's {what} no longer match those that were fitted, so the estimates would be misread. If the file "
        "was not edited, load it with the release of nmix_jax that saved it, and report this as a bug."
    )
