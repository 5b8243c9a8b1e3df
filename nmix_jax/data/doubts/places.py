"""New rows whose coordinates do not place them in a field as the survey's sites were placed."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from nmix_jax.data.design.fields import Field
from nmix_jax.data.design.knots import spacing
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError

_FEWEST_CELLS = 50  # Fewer rows may well be chosen points, and not a map.
_MARGIN = 0.1  # Of the survey's extent.


def _fields(predictors: Iterable[Predictor]) -> Iterator[tuple[Field, list[str]]]:
    """Each field, with the columns of its coordinates."""
    for term in (random.term for predictor in predictors for random in predictor.effects):
        if isinstance(term, Field):
            yield term, [name for axis in term.axes for name in axis.columns]


def require_coordinates(predictors: Iterable[Predictor], newdata: pd.DataFrame) -> None:
    for field, names in _fields(predictors):
        if lacking := [name for name in names if name not in newdata.columns]:
            raise InputError(f"The field {field.label} needs {listed(lacking)}, under the same name as in the survey.")


def field_doubts(predictors: Iterable[Predictor], newdata: pd.DataFrame) -> list[str]:
    """Rows with no coordinates at all can be predicted without the field. Any others must have them all."""
    predictors = list(predictors)
    doubts = []
    for field, names in _fields(predictors):
        if {name.casefold() for name in names}.isdisjoint(str(name).casefold() for name in newdata.columns):
            doubts.append(
                f"newdata has no {listed(names)}, so the field {field.label} is left out of the predictions. If that "
                "is meant, say so with effects=False."
            )
            continue
        require_coordinates(predictors, newdata)
        points = field.points(newdata[names].drop_duplicates()).reshape(-1, len(field.axes))
        points = points[np.isfinite(points).all(1)]
        if len(points) >= _FEWEST_CELLS and (fault := _misplaced(points, field.surveyed)):
            doubts.append(
                f"For the field {field.label}, {fault}. Check that they have the same projection, units and order of "
                "axes as the sites."
            )
    return list(dict.fromkeys(doubts))


def _misplaced(points: np.ndarray, sites: np.ndarray) -> str:
    margin = _MARGIN * np.ptp(sites, axis=0).max()
    away = ((points < sites.min(0) - margin) | (points > sites.max(0) + margin)).any(1).mean()
    if away > 0.75:
        return f"{away:.0%} of the places in newdata lie outside the area surveyed, where nothing is known of it"
    if np.ptp(points, axis=0).max() < spacing(sites) / 10:
        return "all the places in newdata lie much closer together than neighbouring sites do"
    return ""
