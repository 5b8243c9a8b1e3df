"""Read a data frame saved by R, with `saveRDS` or `save`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from nmix_jax.data.read.altrep import CONSTRUCTORS
from nmix_jax.data.read.opening import reading_as
from nmix_jax.data.tables.source import ROW_NAMES
from nmix_jax.errors import InputError, unknown

Attributes = Mapping[str, Any]
"""An R object's attributes, which can be any R objects."""


class _RDataFrame(NamedTuple):
    """An R data frame whose columns have not yet been checked."""

    columns: Mapping[str, object]
    names: list[str]
    row_names: object


def read_r(data: bytes, name: str | None, encoding: str | None, file: str) -> pd.DataFrame:
    """The data frame called `name`, or the only one in the file."""
    classes: dict[str | bytes, Callable[..., object]] = {
        "data.frame": lambda value, attrs: _RDataFrame(value, list(attrs["names"]), attrs.get("row.names")),
        "factor": lambda value, attrs: _factor(value, attrs, ordered=False),
        "ordered": lambda value, attrs: _factor(value, attrs, ordered=True),
        "Date": lambda value, attrs: _moments(value, 86_400),
        "POSIXct": _local_time,
        "integer64": _integer64,
    }
    with reading_as("an R data file", file), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About classes, such as tibble, that add nothing to the data.
        extension = ".rda" if data.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=CONSTRUCTORS, extension=extension)
        content = rdata.conversion.convert(
            parsed, classes, default_encoding=encoding or "utf-8", force_default_encoding=bool(encoding)
        )

    if not isinstance(content, _RDataFrame):
        objects = {str(key): value for key, value in content.items()} if isinstance(content, dict) else {}
        frames = [key for key, value in objects.items() if isinstance(value, _RDataFrame)]
        if not frames:
            raise InputError(
                f"{file} holds no data frame. In R, convert the object with as.data.frame(x), or with "
                "as(x, 'data.frame') for an unmarkedFrame, and save that with saveRDS."
            )
        if name is None and len(frames) > 1:
            raise InputError(
                f"{file} holds several data frames: {', '.join(map(repr, frames))}. Choose one with table=."
            )
        if name is not None and name not in frames:
            raise unknown("data frame", name, frames)
        content = objects[name or frames[0]]
    return _to_pandas(content, file)


def _to_pandas(frame: _RDataFrame, file: str) -> pd.DataFrame:
    if repeated := [str(name) for name in frame.names if frame.names.count(name) > 1]:
        raise InputError(f"{file} has two columns named {repeated[0]!r}. Rename or delete the duplicate.")
    columns = {}
    if getattr(frame.row_names, "dtype", np.dtype(int)).kind in "UO":
        columns[ROW_NAMES] = pd.Series(frame.row_names)
    for name, values in dict(frame.columns).items():
        if isinstance(values, pd.Categorical | pd.DatetimeIndex):
            columns[str(name)] = pd.Series(values)
            continue
        if not hasattr(values, "ndim") or values.ndim > 2:
            raise InputError(f"Column {str(name)!r} of {file} is a list. In R, drop it or unnest it.")
        array = values if isinstance(values, np.ndarray) else np.asarray(values)
        if array.ndim == 2 and array.shape[1] > 1:  # A matrix prints, and is read, as y.1, y.2, ...
            columns.update({f"{name}.{at}": _series(part) for at, part in enumerate(array.T, 1)})
        else:
            columns[str(name)] = _series(array.ravel())
    return pd.DataFrame(columns)


def _series(array: np.ndarray) -> pd.Series:
    if not np.ma.is_masked(array):
        return pd.Series(np.ma.getdata(array))
    return pd.Series(pd.array(np.ma.getdata(array))).mask(np.ma.getmaskarray(array))


def _floats(value: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(value).astype(float), np.nan)


def _factor(value: np.ndarray, attrs: Attributes, *, ordered: bool) -> pd.Categorical:
    levels = [None if level is None else str(level) for level in attrs["levels"]]
    cells = np.array([None, *levels], dtype=object)[np.nan_to_num(_floats(value)).clip(0).astype(int)]
    return pd.Categorical(cells, [level for level in levels if level is not None], ordered=ordered)


def _moments(value: np.ndarray, seconds: int) -> pd.DatetimeIndex:
    ticks = np.round(_floats(value) * seconds * 1e6)
    return pd.DatetimeIndex(np.where(np.isfinite(ticks), ticks, np.nan).astype("datetime64[us]"))


def _local_time(value: np.ndarray, attrs: Attributes) -> pd.DatetimeIndex:
    """Date-times on the clock of their time zone, or in UTC when R recorded none."""
    zone = str(next(iter(attrs.get("tzone", [])), "") or "UTC")
    return _moments(value, 1).tz_localize("UTC").tz_convert(zone).tz_localize(None)


def _integer64(value: np.ndarray, attrs: Attributes) -> np.ma.MaskedArray:
    """bit64 keeps integers in the bits of doubles."""
    return np.ma.masked_equal(np.asarray(value, dtype=np.float64).view(np.int64), np.iinfo(np.int64).min)
