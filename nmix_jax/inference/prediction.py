"""Design matrices for prediction, a bounded number of rows at a time."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nmix_jax.data.design import Design, apply_where_possible
from nmix_jax.data.levels import unit_frame, unit_index
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.model import Model
from nmix_jax.models.parameter import Quantity

NewData: TypeAlias = pd.DataFrame | Mapping[str, Any] | None


def tail(level: float) -> float:
    """The probability outside one end of an interval with this coverage."""
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def normal_quantile(level: float) -> float:
    """How many standard errors a Wald interval with this coverage reaches to each side."""
    return -NormalDist().inv_cdf(tail(level))


def as_frame(newdata: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """New data as a table. A mapping's single values are repeated down its other columns."""
    if isinstance(newdata, pd.DataFrame):
        return newdata
    if not isinstance(newdata, Mapping):
        raise InputError(f"newdata must be a DataFrame or a mapping of columns, not {type(newdata).__name__}.")
    try:
        return pd.DataFrame(newdata, index=[0] if all(np.ndim(v) == 0 for v in newdata.values()) else None)
    except ValueError as problem:
        raise InputError(f"newdata is not a table: {problem}") from None


class Rows:
    """The rows for which a quantity is wanted: those of `newdata`, or else the survey's own units."""

    def __init__(self, model: Model, design: Design, name: str, newdata: NewData) -> None:
        quantities = model.quantities()
        if not isinstance(name, str) or name not in quantities:
            raise unknown("quantity to predict", name, quantities)
        self.quantity: Quantity = quantities[name]
        self._predictors = {parameter: design.predictors[parameter] for parameter in self.quantity.parameters}
        self._own = newdata is None
        if newdata is None:
            level = self._predictors[self.quantity.parameters[0]].level
            self.index = unit_index(design.survey, level)
            self.frames = {
                parameter: unit_frame(design.survey, predictor.encoding.formula, level)
                for parameter, predictor in self._predictors.items()
            }
        else:
            frame = as_frame(newdata)
            self.index, self.frames = frame.index, dict.fromkeys(self._predictors, frame)

    def chunks(self, rows: int) -> Iterator[tuple[slice, dict[str, tuple[np.ndarray, np.ndarray]]]]:
        """Runs of at most `rows` rows, with each parameter's matrix and offset."""
        for start in range(0, len(self.index), rows):
            part, encoded = slice(start, start + rows), {}
            for name, predictor in self._predictors.items():
                frame, encoding = self.frames[name].iloc[part], predictor.encoding
                encoded[name] = apply_where_possible(encoding, frame) if self._own else encoding.apply(frame)
            yield part, encoded


def sensitivities(quantity: Quantity, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray | float]:
    """The derivative of the quantity, on its link scale, by each parameter's linear predictor."""
    if quantity.is_parameter:
        return dict.fromkeys(values, 1.0)
    step = 1e-5
    return {
        name: (quantity.combine({**values, name: x + step}) - quantity.combine({**values, name: x - step})) / (2 * step)
        for name, x in values.items()
    }
