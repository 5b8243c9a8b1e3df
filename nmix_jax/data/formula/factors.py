"""The formula functions that make, reorder and convert factors. See `transforms` for the conventions."""

import numpy as np

from nmix_jax.data.formula.values import (
    CallState,
    Value,
    as_factor,
    floats,
    from_labels,
    labels_of,
    number,
    recode,
    spelt_numbers,
    used_levels,
)
from nmix_jax.errors import InputError, unknown


def factor(x: Value, levels: Value | None = None, labels: Value | None = None) -> Value:
    """x as a factor, with `levels` in the given order and renamed to `labels`."""
    result = as_factor(x)
    if levels is not None:
        order = labels_of(levels, "levels")
        if len(set(order)) < len(order):
            raise InputError("'levels' names a level twice.")
        result = recode(result, tuple(order))
    if labels is not None:
        names = labels_of(labels, "labels")
        if levels is None or len(names) != len(result.levels):
            raise InputError("'labels' needs 'levels' beside it, with one label for each level.")
        result = from_labels("factor", result.data, names)
    return result


def relevel(state: CallState, x: Value, ref: Value) -> Value:
    """x as a factor whose reference level is `ref`: a label, or as in R a position counted from 1."""
    result = as_factor(x)
    if not state:
        levels = used_levels(result)
        first, *others = labels_of(ref, "ref")
        if others:
            raise InputError("'ref' must be one level.")
        if ref.kind == "number" and first.isdigit() and 1 <= int(first) <= len(levels):
            first = levels[int(first) - 1]
        if first not in levels:
            raise unknown("level", first, levels)
        state["levels"] = (first, *(level for level in levels if level != first))
    return recode(result, state["levels"])


def as_numeric(state: CallState, x: Value) -> Value:
    """As in R: the number that text spells, but the position of a factor's level, counted from 1."""
    if x.kind == "factor":
        codes = recode(x, state.setdefault("levels", x.levels)).data
        return number(np.where(codes < 0, np.nan, codes + 1))
    return spelt_numbers(x) if x.kind == "text" else number(floats(x))


def as_integer(state: CallState, x: Value) -> Value:
    """`as.numeric`, rounded towards zero."""
    return number(np.trunc(as_numeric(state, x).data))


def as_character(x: Value) -> Value:
    """x as text, which forgets the order of its levels."""
    result = as_factor(x)
    return from_labels("text", result.data, result.levels)
