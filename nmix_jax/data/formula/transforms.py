"""The functions that a formula may call. `FUNCTIONS` is the whole allow-list.

Each takes and returns `Value`s, and its parameters are R's, in lower case with `_` for `.`. One whose first
parameter is `state` learns from the data: it fills that dictionary when it finds it empty, during the fit,
and only reads it afterwards, so that new data are transformed exactly as the fitted data were.
"""

import functools
from collections.abc import Callable

import numpy as np

from nmix_jax.data.formula import bases, factors
from nmix_jax.data.formula.values import (
    CallState,
    Value,
    as_factor,
    conform,
    flag,
    floats,
    from_labels,
    integer,
    labels_of,
    number,
    require_finite,
)
from nmix_jax.errors import InputError


def identity(x: Value) -> Value:
    """`I(x)`: x, with operators read as arithmetic."""
    return x


def offset(x: Value) -> Value:
    """`offset(x)`: x as numbers."""
    return number(floats(x))


def log(x: Value, base: Value | None = None) -> Value:
    """The logarithm, natural unless `base` is given."""
    natural = np.log(floats(x))
    return number(natural if base is None else natural / np.log(floats(base)))


def round_(x: Value, digits: Value | None = None) -> Value:
    """Round to `digits` decimals, halves to even."""
    return number(np.round(floats(x), 0 if digits is None else integer(digits, "digits", -15, 15)))


def scale(state: CallState, x: Value, center: Value | None = None, scale: Value | None = None) -> Value:
    """Subtract the mean and divide by the n − 1 standard deviation. Either may be FALSE or a number."""
    data = floats(x)
    if not state:
        shift = _given(center, "center", 0.0)
        state["center"] = require_finite(data).mean() if shift is None else shift
        state["scale"] = _given(scale, "scale", 1.0)
        if state["scale"] is None:
            if data.min() == data.max() and shift is None:
                raise InputError(f"the values are constant ({data.min():g}), so they cannot be scaled.")
            state["scale"] = np.sqrt(np.square(data - state["center"]).sum() / (data.size - 1))
    return number((data - state["center"]) / state["scale"])


def _given(value: Value | None, argument: str, neutral: float) -> float | None:
    """The number that an argument of `scale` sets, or None when it is to be learnt."""
    if value is not None and value.kind == "number" and not value.data.ndim:
        return float(value.data)
    return None if flag(value, argument, default=True) else neutral


def center(state: CallState, x: Value) -> Value:
    """Subtract the mean."""
    return scale(state, x, scale=number(1))


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    """`yes` where `test` holds and `no` elsewhere."""
    condition = floats(test)
    if (yes.labelled or no.labelled) and not (yes.is_list or no.is_list):
        yes, no = as_factor(yes), as_factor(no)
        codes = np.where(condition, yes.data, np.where(no.data < 0, -1, no.data + len(yes.levels)))
        return from_labels("text", np.where(np.isnan(condition), -1, codes), yes.levels + no.levels)
    chosen = np.where(np.isnan(condition), np.nan, np.where(condition, floats(yes), floats(no)))
    return Value(yes.kind if yes.kind == no.kind else "number", chosen)


def as_date(x: Value) -> Value:
    """The date that text such as `2020-05-01` spells, or that lies x days after the start of 1970."""
    return conform(x, "date") if x.labelled else Value("date", np.floor(floats(x)))


def yday(x: Value) -> Value:
    """The day of the year of a date: 1 on 1 January."""
    if x.kind != "date" and not x.labelled:
        raise InputError("it needs dates but was given numbers.")
    day = as_date(x).data.astype("datetime64[D]")
    return number((day - day.astype("datetime64[Y]")) / np.timedelta64(1, "D") + 1)


def combine(*items: Value) -> Value:
    """`c(...)`: a list of constants, for knots, breaks and levels."""
    if not items or any(item.per_row for item in items):
        raise InputError("c() lists constants, such as c(1, 2). For a factor, write factor() or C().")
    if any(item.labelled for item in items):
        labels = [label for item in items for label in labels_of(item, "c()")]
        return from_labels("text", np.arange(len(labels)), labels)._replace(is_list=True)
    return Value(items[0].kind, np.hstack([item.data for item in items]), is_list=True)


def _elementwise(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., Value]:
    def transform(x: Value) -> Value:
        return number(function(floats(x)))

    return transform


def _parallel(function: np.ufunc) -> Callable[..., Value]:
    def transform(x: Value, *others: Value) -> Value:
        return number(functools.reduce(function, map(floats, others), floats(x)))

    return transform


def _summary(function: Callable[[np.ndarray], object]) -> Callable[..., Value]:
    def transform(state: CallState, x: Value, *, na_rm: Value | None = None) -> Value:
        if not state:
            flag(na_rm, "na.rm")
            state["value"] = function(require_finite(floats(x)))
        return number(state["value"])

    return transform


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": identity,
    "offset": offset,
    "log": log,
    "log10": _elementwise(np.log10),
    "log2": _elementwise(np.log2),
    "log1p": _elementwise(np.log1p),
    "exp": _elementwise(np.exp),
    "sqrt": _elementwise(np.sqrt),
    "abs": _elementwise(np.abs),
    "sin": _elementwise(np.sin),
    "cos": _elementwise(np.cos),
    "tan": _elementwise(np.tan),
    "asin": _elementwise(np.arcsin),
    "floor": _elementwise(np.floor),
    "ceiling": _elementwise(np.ceil),
    "round": round_,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "ifelse": ifelse,
    "scale": scale,
    "center": center,
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(lambda x: np.std(x, ddof=1) if x.size > 1 else np.nan),
    "min": _summary(np.min),
    "max": _summary(np.max),
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "C": factors.factor,
    "relevel": factors.relevel,
    "as.numeric": factors.as_numeric,
    "as.integer": factors.as_integer,
    "as.character": factors.as_character,
    "as.Date": as_date,
    "yday": yday,
    "c": combine,
}
