"""A column of any type as plain arrays and text, and back with the same type. Nothing is guessed on the way back."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.errors import InputError
from nmix_jax.output.saved.archive import Fields

_SCALARS: dict[str, tuple[type | tuple[type, ...], Any]] = {
    "text": (str, str),
    "boolean": ((bool, np.bool_), lambda text: text == "True"),
    "integer": ((int, np.integer), int),
    "real": ((float, np.floating), float),
    "datetime": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
}
"""The types that a column of Python objects may hold, each with the way back from its `str`."""
_TEXT_STORES: dict[str, Any] = {"default": "str", "nullable": "string", "object": object}
_NULLABLE = (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray)


def column_record(column: pd.Series | pd.Index) -> dict[str, Any]:
    values = pd.Index(column, dtype=column.dtype)
    dtype = column.dtype
    if isinstance(values, pd.CategoricalIndex):
        levels = column_record(values.categories)
        return {"type": "category", "codes": values.codes, "levels": levels, "ordered": bool(values.ordered)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"type": "array", "values": values.to_numpy()}
    if isinstance(values.array, _NULLABLE):
        filled = values.array.to_numpy(values.array.dtype.numpy_dtype, na_value=0)
        return {"type": "nullable", "values": filled, "missing": values.isna()}
    if isinstance(values, pd.IntervalIndex):
        ends = {"left": column_record(values.left), "right": column_record(values.right)}
        return {"type": "interval", **ends, "closed": values.closed}
    if isinstance(values, pd.PeriodIndex):
        return {"type": "period", "start": values.to_timestamp().to_numpy(), "frequency": values.freqstr}
    if isinstance(values, pd.DatetimeIndex):
        return {"type": "zoned", "utc": values.tz_convert(None).to_numpy(), "zone": str(values.tz)}
    codes, distinct = pd.factorize(values)
    levels = distinct.tolist()
    codes = codes.astype(np.int32)
    if all(isinstance(level, str) for level in levels):
        store = "object" if isinstance(dtype, np.dtype) else "default" if dtype == "str" else "nullable"
        return {"type": "text", "codes": codes, "levels": levels, "store": store}
    if isinstance(dtype, pd.ArrowDtype) and (native := pd.Index(values.tolist())).dtype != object:
        return column_record(native)
    return {"type": "mixed", "codes": codes, "levels": list(map(str, levels)), "kinds": list(map(_kind, levels))}


def _kind(value: object) -> str:
    for name, (types, _) in _SCALARS.items():
        if isinstance(value, types):
            return name
    raise InputError(f"it holds {value!r}, of type {type(value).__name__}. Convert the column to text, and refit.")


def read_column(record: Fields) -> pd.Index:
    match record.get("type", str):
        case "array":
            return pd.Index(record.array("values", None, kinds="biufmM"))
        case "nullable":
            array = pd.array(record.array("values", None, kinds="biuf"))
            array[record.array("missing", len(array), kinds="b")] = pd.NA
            return pd.Index(array)
        case "category":
            codes = record.array("codes", None, kinds="i")
            levels = read_column(record.part("levels"))
            return pd.Index(pd.Categorical.from_codes(codes, levels, record.get("ordered", bool)))
        case "interval":
            left, right = read_column(record.part("left")), read_column(record.part("right"))
            return pd.IntervalIndex.from_arrays(left, right, record.get("closed", str))
        case "period":
            return pd.DatetimeIndex(record.array("start", None, kinds="M")).to_period(record.get("frequency", str))
        case "zoned":
            return pd.DatetimeIndex(record.array("utc", None, kinds="M"), tz="UTC").tz_convert(record.get("zone", str))
        case "text":
            return _expanded(pd.Index(record.texts("levels"), _TEXT_STORES[record.get("store", str)]), record)
        case "mixed":
            pairs = zip(record.texts("kinds"), record.texts("levels"), strict=True)
            return _expanded(pd.Index([_SCALARS[kind][1](text) for kind, text in pairs], object), record)
        case other:
            raise ValueError(f"a column has the unknown type {other!r}")


def _expanded(levels: pd.Index, record: Fields) -> pd.Index:
    return pd.Index(levels.array.take(record.array("codes", None, kinds="i"), allow_fill=True), levels.dtype)
