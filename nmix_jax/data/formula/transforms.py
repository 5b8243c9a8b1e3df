"""The functions that a formula may call. `FUNCTIONS` is the whole allow-list.

Each takes and returns `Value`s, and its parameters are R's, in lower case with `_` for `.`. One whose first
parameter is `state` learns from the data: it fills that dictionary when it finds it empty, during the fit,
and only reads it afterwards, so that new data are transformed exactly as the fitted data were.
"""

import functools
from collections.abc import Callable

import numpy as np

from nmix_jax.data.formula import bases, factors, smooths, times
from nmix_jax.data.formula.values import (
    CallState,
    Value,
    as_factor,
    constants,
    flag,
    floats,
    from_labels,
    integer,
    labels_of,
    number,
    require_finite,
)
from nmix_jax.errors import InputError

MAX_LIST = 1000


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


def as_vector(x: Value) -> Value:
    """x without R's attributes: a factor becomes text, a date its days, and a matrix of one column that column."""
    if x.kind == "matrix" and len(x.data) == 1:
        return number(x.data[0])
    return factors.as_character(x) if x.labelled else x if x.kind == "logical" else number(floats(x))


def quantile(
    state: CallState, x: Value, probs: Value | None = None, na_rm: Value | None = None, names: Value | None = None
) -> Value:
    """The quantiles of the fitted rows, by R's default rule; by default the extremes and the quartiles."""
    shares = np.linspace(0, 1, 5) if probs is None else constants(probs, "probs")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("'probs' must lie between 0 and 1.")
    if not state:
        flag(na_rm, "na.rm")
        flag(names, "names")
        state["value"] = np.quantile(require_finite(floats(x)), shares)
    return number(state["value"])._replace(is_list=True) if len(shares) > 1 else number(state["value"][0])


def sequence(from_: Value, to: Value, by: Value | None = None, length_out: Value | None = None) -> Value:
    """`seq(from, to, by)`: a list of evenly spaced numbers."""
    start, stop, *step = (constants(value, "seq()") for value in (from_, to, by) if value is not None)
    if max(map(len, (start, stop, *step))) > 1 or (step and length_out is not None):
        raise InputError("seq() takes one number each for 'from', 'to', and either 'by' or 'length.out'.")
    if length_out is not None:
        return number(np.linspace(start[0], stop[0], integer(length_out, "length.out", 1, MAX_LIST)))._replace(
            is_list=True
        )
    stride = step[0][0] if step else 1.0 if stop >= start else -1.0
    steps = (stop[0] - start[0]) / stride + 1e-10
    if not 0 <= steps < MAX_LIST:
        raise InputError(f"seq() must reach 'to' in at most {MAX_LIST:,} steps of 'by'.")
    values = start + stride * np.arange(int(steps) + 1)
    return number(np.minimum(values, stop) if stride > 0 else np.maximum(values, stop))._replace(is_list=True)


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
    "qlogis": _elementwise(lambda p: np.log(p) - np.log1p(-p)),
    "plogis": _elementwise(lambda x: np.exp(-np.logaddexp(0, -x))),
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
    "quantile": quantile,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "s": smooths.s,
    "gp": smooths.gp,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "C": factors.factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "relevel": factors.relevel,
    "as.numeric": factors.as_numeric,
    "as.integer": factors.as_integer,
    "as.character": factors.as_character,
    "as.vector": as_vector,
    "as.Date": times.as_date,
    "year": times.year,
    "month": times.month,
    "mday": times.mday,
    "yday": times.yday,
    "hour": times.hour,
    "minute": times.minute,
    "format": times.format_time,
    "strftime": times.format_time,
    "seq": sequence,
    "c": combine,
}
