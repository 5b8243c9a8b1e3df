"""R's objects, as far as tables are made of them.

rdata parses the file, and only the objects that are asked for are converted. Its own converter takes all or nothing, so
one function in a saved workspace would stop it, and it loses the shape of a matrix of text. Nothing is ever evaluated.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

from nmix_jax.data.read.altrep import constructors
from nmix_jax.errors import InputError, warn

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_NULL_SLOT = b"\x01NULL\x01"


def parse_r(data: bytes, encoding: str | None = None) -> "RValue":
    """The object in an rds file, or the named objects of an RData file."""
    extension = ".rda" if data.startswith(b"RD") else ".rds"
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=constructors(), extension=extension)
    return RValue(parsed.object, encoding)


@dataclass(frozen=True, eq=False)
class RValue:
    """One R object. `encoding` overrides that of its text."""

    raw: RObject
    encoding: str | None = None

    def _wrap(self, raw: RObject) -> "RValue":
        return RValue(raw.referenced_object or raw, self.encoding)

    @property
    def is_null(self) -> bool:
        kind = self.raw.info.type
        return kind == RObjectType.NILVALUE or (kind == RObjectType.SYM and self.raw.value.value == _NULL_SLOT)

    @property
    def is_vector(self) -> bool:
        """Whether it holds numbers, text or logicals, in any shape."""
        return self.raw.info.type in _VECTORS

    @property
    def is_list(self) -> bool:
        return self.raw.info.type in (RObjectType.VEC, RObjectType.LIST)

    @property
    def is_frame(self) -> bool:
        return self.is_list and "data.frame" in self.classes

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """Those that are not NULL. The slots of an S4 object are among them."""
        pairs = () if self.raw.attributes is None else self._wrap(self.raw.attributes).items()
        return {name: value for name, value in pairs if not value.is_null}

    @property
    def classes(self) -> list[str]:
        return self.texts("class")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array or a data frame, or else the length."""
        if self.is_frame:
            columns = [column for _, column in self.items()]
            return (columns[0].shape[0] if columns else 0), len(columns)
        if "dim" not in self.attributes:
            return (len(self.raw.value),) if self.is_vector or self.raw.info.type == RObjectType.VEC else ()
        shape = tuple(map(int, self.attributes["dim"].raw.value))
        if min(shape) < 0 or np.prod(shape, dtype=object) != len(self.raw.value):
            raise ValueError("an array's dimensions do not match its length")
        return shape

    def texts(self, attribute: str) -> list[str]:
        """An attribute as text; empty if it is absent."""
        value = self.attributes.get(attribute)
        return [] if value is None or not value.is_vector else list(map(str, value.cells()))

    def labels(self, axis: int) -> list[str]:
        """The names along one axis of an array or a data frame; empty if it has none."""
        if self.is_frame:
            rows = self.attributes.get("row.names")
            named = rows is not None and rows.raw.info.type == RObjectType.STR
            return self.texts("names") if axis else self.texts("row.names") if named else []
        if "dimnames" not in self.attributes:
            return [] if axis else self.texts("names")
        names = [value for _, value in self.attributes["dimnames"].items()][axis]
        return list(map(str, names.cells())) if names.is_vector else []

    def items(self) -> Iterator[tuple[str, "RValue"]]:
        """The names and elements of a list. A name may be empty."""
        if self.raw.info.type == RObjectType.VEC:
            names = self.texts("names") or [""] * len(self.raw.value)
            yield from zip(names, map(self._wrap, self.raw.value), strict=True)
        pair = self.raw
        while pair.info.type == RObjectType.LIST:
            name = "" if pair.tag is None else str(self._text(self._wrap(pair.tag).raw.value))
            yield name, self._wrap(pair.value[0])
            pair = pair.value[1]

    def cells(self) -> pd.Series:
        """A vector's elements, column after column, as factors, dates or times if R has them so."""
        if not self.is_vector:
            raise InputError("Expected numbers or text in an R object, and found a list, a function or the like.")
        values = self.raw.value
        classes = self.classes
        if self.raw.info.type == RObjectType.STR:
            with warnings.catch_warnings(action="ignore"):
                return pd.Series([self._text(item) for item in values], dtype=object)
        if "factor" in classes:
            levels = self.attributes["levels"].cells().tolist()
            cells = np.array([None, *levels], dtype=object)[np.nan_to_num(_floats(values)).clip(0).astype(int)]
            kept = [level for level in levels if level is not None]
            return pd.Series(pd.Categorical(cells, kept, ordered="ordered" in classes))
        if "Date" in classes:
            return pd.Series(_moments(values, 86_400))
        if "POSIXct" in classes:  # On the clock of their time zone.
            if not (zone := next(iter(self.texts("tzone")), "")):
                zone = "UTC"
                warn(
                    "R recorded no time zone with some date-times, so their hours and days are those of UTC. For local "
                    'ones, save them again after attr(x, "tzone") <- Sys.timezone().'
                )
            return pd.Series(_moments(values, 1).tz_localize("UTC").tz_convert(zone).tz_localize(None))
        if "integer64" in classes:  # bit64 keeps integers in the bits of doubles.
            values = np.ma.masked_equal(np.asarray(values, np.float64).view(np.int64), np.iinfo(np.int64).min)
        if values.dtype.kind == "f":
            return pd.Series(_floats(values))
        if not np.ma.is_masked(values):
            return pd.Series(np.ma.getdata(values))
        return pd.Series(pd.array(np.ma.getdata(values))).mask(np.ma.getmaskarray(values))

    def columns(self) -> list[pd.Series]:
        """Those of a matrix or a plain data frame. A vector is one column."""
        if self.is_frame:
            return [cells for _, column in self.items() for cells in column.columns()]
        cells = self.cells()
        rows = self.shape[0]
        return [cells.iloc[start : start + rows].reset_index(drop=True) for start in range(0, len(cells), rows or 1)]

    def _text(self, item: RObject) -> str | bytes | None:
        default = self.encoding or "utf-8"
        return rdata.conversion.convert_char(item, default_encoding=default, force_default_encoding=bool(self.encoding))


def _floats(values: np.ndarray) -> np.ndarray:
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)  # R's NA is a signalling NaN, on which arithmetic warns.


def _moments(values: np.ndarray, seconds: int) -> pd.DatetimeIndex:
    ticks = np.round(_floats(values) * seconds * 1e6)
    return pd.DatetimeIndex(np.where(np.isfinite(ticks), ticks, np.nan).astype("datetime64[us]"))
