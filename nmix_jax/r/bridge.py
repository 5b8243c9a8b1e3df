"""Calls from R, through reticulate.

Arguments arrive in R's own serialised form, and results leave as plain lists. Nothing relies on reticulate's conversion
of arrays and tables, which depends on its version and on those of NumPy and pandas.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.read.rfiles import to_pandas
from nmix_jax.data.read.robjects import RValue, parse_r
from nmix_jax.data.read.rsurveys import is_survey, r_survey
from nmix_jax.data.survey import Survey, from_table
from nmix_jax.data.tables.source import ROW_NAMES, Source
from nmix_jax.errors import FitWarning, InputError, unknown


class Handle:
    """A Python object that R holds. Bare, reticulate would convert some and not others."""

    def __init__(self, value: object) -> None:
        self.value = value


def package() -> Handle:
    import nmix_jax

    return Handle(nmix_jax)


def get(owner: Handle, name: str) -> dict[str, Any]:
    """An attribute, as an outcome."""

    def attribute() -> object:
        if name.startswith("_") or not hasattr(owner.value, name):
            raise unknown("name", name, names(owner))
        return getattr(owner.value, name)

    return _outcome(attribute)


def names(owner: Handle) -> list[str]:
    return [name for name in dir(owner.value) if not name.startswith("_")]


def text(owner: Handle) -> str:
    return str(owner.value)


def call(function: Handle, serialised: bytes, handles: Sequence[Handle]) -> dict[str, Any]:
    """Call with an R list of arguments, in which each Python object has been replaced by its place in `handles`."""

    def run() -> object:
        target: Any = function.value
        given = list(parse_r(bytes(serialised)).items())
        positional = [_from_r(value, handles) for name, value in given if not name]
        named = {name: _from_r(value, handles) for name, value in given if name}
        try:
            bound = inspect.signature(target).bind(*positional, **named)
        except TypeError as problem:
            raise InputError(f"{getattr(target, '__name__', 'The function')}: {problem}.") from None
        if isinstance(bound.arguments.get("survey"), pd.DataFrame):
            bound.arguments["survey"] = Survey.from_long(bound.arguments["survey"])
        return target(*bound.args, **bound.kwargs)

    return _outcome(run)


def _outcome(work: Callable[[], object]) -> dict[str, Any]:
    """The value or the error, and the warnings, each with its class as an R condition."""
    outcome: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            outcome["result"] = _to_r(work())
        except InputError as problem:
            outcome["error"] = {"class": "nmix_input_error", "message": str(problem)}
        except Exception as problem:
            outcome["error"] = {"class": "nmix_error", "message": f"{type(problem).__name__}: {problem}"}
    kinds = ("nmix_fit_warning" if issubclass(found.category, FitWarning) else "nmix_warning" for found in caught)
    outcome["warnings"] = [
        {"class": kind, "message": str(found.message)} for kind, found in zip(kinds, caught, strict=True)
    ]
    return outcome


def _from_r(value: RValue, handles: Sequence[Handle]) -> object:
    if value.is_null:
        return None
    if "nmix_handle" in value.classes:
        return handles[int(value.cells().iloc[0]) - 1].value
    if value.is_frame:
        frame = to_pandas(value, "The data frame")
        return frame.set_index(ROW_NAMES).rename_axis(None) if ROW_NAMES in frame else frame
    if is_survey(value) and (value.classes or len(dict(value.items())) > 1):
        return from_table(r_survey(value, None, None, Source("the R object")))
    if value.is_list:
        pairs = [(name, _from_r(item, handles)) for name, item in value.items()]
        return dict(pairs) if pairs and all(name for name, _ in pairs) else [item for _, item in pairs]
    cells = value.cells()
    if len(value.shape) > 1:
        plain = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "iuf" else cells.to_numpy(object)
        return plain.reshape(value.shape, order="F")
    # R writes 1000 as a real number, where Python would need an integer.
    whole = cells.dtype.kind == "f" and bool(((cells.abs() < 2**53) & (cells.round() == cells)).all())
    items = [np.nan if cell is pd.NA else int(cell) if whole else cell for cell in cells.tolist()]
    if (labels := value.texts("names")) and all(labels):
        return dict(zip(labels, items, strict=True))
    return items[0] if len(items) == 1 else items


def _to_r(value: object) -> dict[str, Any]:
    """A `kind` that `nmix.R` knows, and its contents."""
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or "value")
    if isinstance(value, pd.DataFrame):
        flat = value.reset_index(allow_duplicates=True) if any(value.index.names) else value
        labels = [
            " ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in flat.columns
        ]
        columns = [_vector(cells) for _, cells in flat.items()]
        rows = [] if flat.index.dtype.kind == "i" else list(map(str, flat.index))
        return {"kind": "table", "names": labels, "items": columns, "rows": rows if flat.index.is_unique else []}
    if value is None:
        return {"kind": "null"}
    if isinstance(value, Mapping):
        return {"kind": "list", "names": list(map(str, value)), "items": list(map(_to_r, value.values()))}
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return _vector(pd.Series(value.ravel("F"))) | {"dim": list(value.shape)}
    if pd.api.types.is_scalar(value):
        return _vector(pd.Series([value]))
    if isinstance(value, list | tuple | np.ndarray | pd.Index) and not hasattr(value, "_fields"):
        if all(map(pd.api.types.is_scalar, value)):
            return _vector(pd.Series(list(value), dtype=None if len(value) else object))
        return {"kind": "list", "names": [], "items": list(map(_to_r, value))}
    return {"kind": "function" if callable(value) else "object", "handle": Handle(value)}


def _vector(cells: pd.Series) -> dict[str, Any]:
    missing = cells.isna().to_numpy()
    record: dict[str, Any] = {"kind": "vector", "missing": (np.flatnonzero(missing) + 1).tolist()}
    if cells.dtype.kind == "M":
        seconds = ((cells - pd.Timestamp(0)) / pd.Timedelta(1, "s")).fillna(0)
        return record | {"type": "time" if (seconds % 86_400).any() else "date", "values": seconds.tolist()}
    if cells.dtype.kind in "biuf":
        numbers = cells.to_numpy(float, na_value=np.nan).tolist()
        return record | {"type": "logical" if cells.dtype.kind == "b" else "number", "values": numbers}
    levels = list(map(str, cells.cat.categories)) if isinstance(cells.dtype, pd.CategoricalDtype) else []
    return record | {"type": "factor" if levels else "text", "values": list(map(str, cells)), "levels": levels}
