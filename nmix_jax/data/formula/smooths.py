"""`s()` and `gp()` as a formula sees them. Their random parts are in `data/design`.

A smooth is a cubic regression spline (Wood 2017): a natural or periodic spline through a few knots, penalised by
∫ f″². What the penalty leaves free, a straight line, is a fixed term. The rest is a basis in which the penalty is the
sum of squared coefficients, and so is a random term whose variance says how much the curve may bend.
"""

import numpy as np

from nmix_jax.data.formula.values import (
    CallState,
    Value,
    as_factor,
    constants,
    floats,
    integer,
    labels_of,
    recode,
    require_finite,
    used_levels,
)
from nmix_jax.errors import InputError, unknown

SMOOTHS = ("s", "gp")
DEFAULT_KNOTS = 10
MOST_KNOTS = 200

_CYCLIC = {"cr": False, "tp": False, "cc": True}


def s(
    state: CallState,
    x: Value,
    *,
    k: Value | None = None,
    by: Value | None = None,
    bs: Value | None = None,
    knots: Value | None = None,
) -> Value:
    """The straight part of a smooth: a slope per SD of x, for each level of any factor `by`."""
    data = floats(x)
    if not x.per_row or (by is not None and not by.per_row):
        raise InputError("it needs columns, not constants.")
    by_level = by is not None and (by.labelled or by.kind == "logical")
    if not state:
        kind = "cr" if bs is None else labels_of(bs, "bs")[0]
        if kind == "re":
            raise InputError("write a random effect as (1 | group).")
        if kind not in _CYCLIC:
            raise unknown("basis", kind, _CYCLIC)
        cyclic = _CYCLIC[kind]
        places = _knots(require_finite(data), k, knots, cyclic)
        state.update(knots=places, cyclic=cyclic, values=_penalised(data, places, cyclic))
        state.update(center=data.mean(), scale=data.std(ddof=1))
        if by is not None and by_level:
            state["levels"] = used_levels(as_factor(by))
    line = (data - state["center"]) / state["scale"]
    if by is not None and by_level:
        codes = recode(as_factor(by), state["levels"]).data
        columns = line * (codes == np.arange(len(state["levels"]))[:, None])
    else:
        columns = np.atleast_2d(line if by is None else line * floats(by))
    return Value("matrix", columns[:0]) if state["cyclic"] else Value("matrix", columns, state.get("levels", ()))


def gp(
    x: Value, y: Value | None = None, *, nu: Value | None = None, by: Value | None = None, k: Value | None = None
) -> Value:
    """A field has no fixed part. This gives its arguments their names."""
    raise InputError("gp() must be a term of its own.")


def _knots(data: np.ndarray, k: Value | None, given: Value | None, cyclic: bool) -> np.ndarray:
    """At quantiles of the distinct values. Two `given` numbers are the ends, and more are all the knots."""
    fewest = 4 if cyclic else 3
    stated = np.zeros(0) if given is None else np.unique(constants(given, "knots"))
    if given is not None and (not 2 <= len(stated) <= MOST_KNOTS or not np.isfinite(stated).all()):
        raise InputError(f"'knots' must be the two ends, or up to {MOST_KNOTS} different numbers.")
    if len(stated) and (data.min() < stated[0] or data.max() > stated[-1]):
        raise InputError(f"the values run from {data.min():g} to {data.max():g}, beyond the 'knots'.")
    distinct = np.unique(data)
    if len(distinct) < fewest:
        raise InputError(f"a smooth needs {fewest} different values, and there are {len(distinct)}.")
    if len(stated) >= fewest:
        return stated
    count = min(DEFAULT_KNOTS, len(distinct)) if k is None else integer(k, "k", fewest, MOST_KNOTS)
    if count > len(distinct):
        raise InputError(f"k = {count} needs that many different values, and there are {len(distinct)}.")
    return np.quantile(np.union1d(distinct, stated), np.linspace(0, 1, count))


def spline(x: np.ndarray, knots: np.ndarray, values: np.ndarray, cyclic: bool, derivative: int = 0) -> np.ndarray:
    """At x, the splines through each column of `values`. Beyond the knots they repeat, or go on as straight lines."""
    from scipy.interpolate import CubicSpline

    unit = (knots - knots[0]) / np.ptp(knots)
    at = (x - knots[0]) / np.ptp(knots)
    curve = CubicSpline(unit, values, bc_type="periodic" if cyclic else "natural")
    if cyclic or derivative:
        return curve(at, derivative)
    inside = np.clip(at, 0, 1)
    return curve(inside) + (at - inside)[:, None] * curve(inside, 1)


def _penalised(data: np.ndarray, knots: np.ndarray, cyclic: bool) -> np.ndarray:
    """The values at the knots of the penalised basis, which moves the fitted rows by 1 in root mean square.

    It has no part along what is left free. Only Cholesky factors are taken, as eigenvectors could come out otherwise on
    another machine, and a saved fit would then not load.
    """
    values: np.ndarray = np.eye(len(knots))[:, 1:-1]  # Each is 0 at both ends, so none is a line.
    bends = spline(knots, knots, values, cyclic, 2)
    left = bends[:-1]
    right = bends[1:]
    widths = np.diff(knots)[:, None] / np.ptp(knots)
    penalty = (left.T @ (widths * (2 * left + right)) + right.T @ (widths * (left + 2 * right))) / 6
    values = np.linalg.solve(np.linalg.cholesky(penalty), values.T).T
    at_rows = spline(data, knots, values, cyclic)
    powers = np.arange(1 if cyclic else 2)
    free_at_rows, free_at_knots = (((x - data.mean()) / data.std())[:, None] ** powers for x in (data, knots))
    parts = np.linalg.lstsq(free_at_rows, at_rows)[0]
    size = np.sqrt(np.square(at_rows - free_at_rows @ parts).sum(1).mean())
    return (values - free_at_knots @ parts) / size
