"""The formula functions that make, reorder and convert factors. See `transforms` for the conventions."""

from itertools import pairwise

import numpy as np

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
    recode,
    require_finite,
    spelt_numbers,
    used_levels,
)
from nmix_jax.errors import InputError, abridged, unknown


def factor(
    state: CallState,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: Value | None = None,
) -> Value:
    """x as a factor, with `levels` in the given order and renamed to `labels`."""
    result = as_factor(x)
    if levels is not None:
        order = labels_of(levels, "levels")
        if len(set(order)) < len(order):
            raise InputError("'levels' names a level twice.")
        result = recode(result, tuple(order))
    elif labels is not None:  # New data may lack some of the levels that the labels were matched to.
        result = recode(result, state.setdefault("levels", used_levels(result)))
    if labels is not None:
        names = labels_of(labels, "labels")
        if len(names) == 1 < len(result.levels):
            names = [f"{names[0]}{position}" for position in range(1, len(result.levels) + 1)]
        if len(names) != len(result.levels):
            raise InputError(f"'labels' needs one label for each of the levels: {abridged(result.levels, 12)}.")
        result = from_labels("factor", result.data, names)
    return result._replace(ordered=flag(ordered, "ordered", default=x.ordered))


def ordered(state: CallState, x: Value, levels: Value | None = None, labels: Value | None = None) -> Value:
    """`factor`, with polynomial contrasts."""
    return factor(state, x, levels, labels)._replace(ordered=True)


def cut(
    state: CallState,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
) -> Value:
    """The interval that x lies in. One number of `breaks` divides the fitted range into that many equal parts."""
    data = floats(x)
    if breaks.is_list and breaks.data.size > 1:
        edges = np.sort(constants(breaks, "breaks"))
    else:
        if not state:
            state["edges"] = _equal_parts(data, integer(breaks._replace(data=breaks.data.squeeze()), "breaks", 2, 1000))
        edges = state["edges"]
    if (edges[1:] == edges[:-1]).any():
        raise InputError("'breaks' are not all different.")
    upper = flag(right, "right", default=True)
    closed = flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, data, "left" if upper else "right") - 1
    if closed:
        codes = np.where(data == edges[0], 0, np.where(data == edges[-1], len(edges) - 2, codes))
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        value = np.atleast_1d(data)[np.atleast_1d(outside)][0]
        remedy = "Add include.lowest = TRUE" if value in edges else "Widen them, with -Inf or Inf if need be"
        raise InputError(f"{value:g} lies outside the breaks, which run from {edges[0]:g} to {edges[-1]:g}. {remedy}.")
    if labels is not None and labels.kind == "logical" and not labels.is_list and not flag(labels, "labels"):
        return number(codes + 1)
    digits = 3 if dig_lab is None else integer(dig_lab, "dig.lab", 1, 15)
    names = _intervals(edges, digits, upper, closed) if labels is None else labels_of(labels, "labels")
    if len(names) != len(edges) - 1:
        raise InputError(f"'labels' needs one label for each of the {len(edges) - 1} intervals.")
    return from_labels("factor", codes, names)._replace(ordered=flag(ordered_result, "ordered_result"))


def _equal_parts(data: np.ndarray, parts: int) -> np.ndarray:
    """As in R, the outer edges lie a thousandth of the range beyond the extremes."""
    low = require_finite(data).min()
    high = data.max()
    if low == high:
        raise InputError(f"the values are constant ({low:g}), so they cannot be cut.")
    edges = np.linspace(low, high, parts + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return edges


def _intervals(edges: np.ndarray, digits: int, upper: bool, closed: bool) -> list[str]:
    """R's labels, such as (0,500], with as many digits as it takes to tell the edges apart."""
    for shown in range(digits, 18):
        spelt = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if spelt[0] == "-Inf":  # R pads the other infinity to its width.
            spelt[-1] = spelt[-1].replace("Inf", " Inf")
        if len(set(spelt)) == len(spelt):
            break
    names = [f"({low},{high}]" if upper else f"[{low},{high})" for low, high in pairwise(spelt)]
    if closed and upper:
        names[0] = "[" + names[0][1:]
    elif closed:
        names[-1] = names[-1][:-1] + "]"
    return names


def interaction(
    *items: Value, drop: Value | None = None, sep: Value | None = None, lex_order: Value | None = None
) -> Value:
    """A factor of the combinations that occur, in which the first factor's level changes fastest."""
    flag(drop, "drop")
    parts = [as_factor(item) for item in items]
    if not all(part.per_row for part in parts):
        raise InputError("interaction() needs columns.")
    step = 1 if flag(lex_order, "lex.order") else -1
    combinations, codes = np.unique([part.data for part in parts][::step], axis=1, return_inverse=True)
    joint = "." if sep is None else labels_of(sep, "sep")[0]
    names = [joint.join(part.levels[at] for part, at in zip(parts, own[::step], strict=True)) for own in combinations.T]
    if len(set(names)) < len(names):
        raise InputError("two combinations have the same label. Give another 'sep'.")
    known = combinations.min(0) >= 0
    return from_labels("factor", np.where(known[codes.ravel()], codes.ravel(), -1), names)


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
