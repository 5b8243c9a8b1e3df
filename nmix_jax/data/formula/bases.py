"""Polynomial and spline bases with the same columns as R's. See `transforms` for the conventions."""

import numpy as np

from nmix_jax.data.formula.values import CallState, Value, constants, flag, floats, integer, require_finite
from nmix_jax.errors import InputError

MAX_DEGREE = 25
MAX_KNOTS = 200


def poly(state: CallState, x: Value, degree: Value | None = None, raw: Value | None = None) -> Value:
    """Polynomials of degree 1 to `degree`, orthonormal over the fitted rows, or plain powers if `raw`."""
    data = _column(x)
    order = 1 if degree is None else integer(degree, "degree", 1, MAX_DEGREE)
    if flag(raw, "raw"):
        return Value("matrix", np.cumprod(np.broadcast_to(data, (order, data.size)), axis=0))
    fitting = not state
    if fitting:
        distinct = np.unique(require_finite(data)).size
        if distinct <= order:
            raise InputError(f"degree {order} needs {order + 1} distinct values, and there are {distinct}.")
        state.update(mean=data.mean(), shifts=[], norms=[np.sqrt(data.size)])
    # The three-term recurrence: norms[k + 1] p[k + 1] = (x - shifts[k]) p[k] - norms[k] p[k - 1].
    data = data - state["mean"]
    shifts, norms = state["shifts"], state["norms"]
    basis = np.empty((order, data.size))
    previous = np.zeros(data.size)
    current = np.full(data.size, 1 / norms[0])
    for k in range(order):
        if fitting:
            shifts.append((data * current * current).sum())
        following = (data - shifts[k]) * current - norms[k] * previous
        if fitting:
            norms.append(np.sqrt(np.square(following).sum()))
        basis[k] = following / norms[k + 1]
        previous, current = current, basis[k]
    return Value("matrix", basis)


def bs(
    state: CallState,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value | None = None,
    boundary_knots: Value | None = None,
) -> Value:
    """B-splines, cubic by default. Beyond the boundary knots the outermost polynomials continue."""
    data = _column(x)
    dropped = 0 if flag(intercept, "intercept") else 1
    order = 3 if degree is None else integer(degree, "degree", 1, MAX_DEGREE)
    if not state:
        state["knots"] = _knots(data, df, knots, boundary_knots, fewest=order + 1 - dropped)
    return Value("matrix", _b_splines(data, state["knots"], order)[dropped:])


def ns(
    state: CallState,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    boundary_knots: Value | None = None,
) -> Value:
    """Natural cubic splines: those that are straight at and beyond the boundary knots."""
    data = _column(x)
    dropped = 0 if flag(intercept, "intercept") else 1
    if not state:
        state["knots"] = _knots(data, df, knots, boundary_knots, fewest=2 - dropped)
        slopes, curvatures = _end_derivatives(state["knots"])
        # Past its first two columns, Q spans the combinations of B-splines with no curvature at the ends.
        straight = np.linalg.qr(curvatures[dropped:], mode="complete").Q[:, 2:].T
        state.update(slopes=slopes, straight=straight)
    inside = np.clip(data, state["knots"][0], state["knots"][-1])
    beyond = np.stack([np.minimum(data - inside, 0), np.maximum(data - inside, 0)])
    basis = _b_splines(inside, state["knots"], 3) + state["slopes"] @ beyond
    return Value("matrix", state["straight"] @ basis[dropped:])


def _column(x: Value) -> np.ndarray:
    if not floats(x).ndim:
        raise InputError("its first argument must be a column, not a constant.")
    return x.data


def _knots(data: np.ndarray, df: Value | None, knots: Value | None, ends: Value | None, fewest: int) -> np.ndarray:
    """All knots in order, boundaries included. A basis without inner knots has `fewest` columns."""
    require_finite(data)
    bounds = np.array([data.min(), data.max()]) if ends is None else np.sort(constants(ends, "Boundary.knots"))
    if bounds.size != 2 or not np.isfinite(bounds).all():
        raise InputError("'Boundary.knots' must be two finite numbers.")
    covered = data[(data >= bounds[0]) & (data <= bounds[1])]
    if bounds[0] == bounds[1] or not covered.size:
        raise InputError("a spline needs values that vary between its boundary knots.")
    if knots is not None:
        inner = np.sort(constants(knots, "knots"))
        if inner.size > MAX_KNOTS or inner[0] <= bounds[0] or inner[-1] >= bounds[1]:
            raise InputError(
                f"'knots' must be up to {MAX_KNOTS} numbers strictly between {bounds[0]:g} and {bounds[1]:g}."
            )
    else:
        count = 0 if df is None else integer(df, "df", fewest, MAX_KNOTS) - fewest
        inner = np.quantile(covered, np.arange(1, count + 1) / (count + 1))
        # Ties can put a quantile on a boundary, where the basis degenerates, so it moves a little inwards.
        for end in bounds:
            rest = np.append(inner, bounds)
            rest = rest[rest != end]
            inner[inner == end] += (rest[np.abs(rest - end).argmin()] - end) / 8
    return np.concatenate([bounds[:1], inner, bounds[1:]])


def _b_splines(data: np.ndarray, knots: np.ndarray, degree: int) -> np.ndarray:
    """The complete B-spline basis, as (columns, rows)."""
    from formulaic.transforms import basis_spline  # slow to import, so only when a formula has a spline

    columns = basis_spline(
        data,
        knots=list(knots[1:-1]),
        degree=degree,
        include_intercept=True,
        lower_bound=knots[0],
        upper_bound=knots[-1],
        extrapolation="extend",
    )
    return np.array([columns[index] for index in range(knots.size + degree - 1)], dtype=np.float64)


def _end_derivatives(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of the cubic B-splines at both boundaries, each (columns, 2).

    Only the three outermost splines bend at a boundary. With a and b the distances from it to the next two
    knots, they begin as 1 − 3t/a + 3t²/a², 3t/a − 3t²/a² − 3t²/ab and 3t²/ab.
    """
    slopes, curvatures = np.zeros((2, knots.size + 2, 2))
    for side, step in enumerate((1, -1)):
        inward = knots[::step]
        a, b = inward[[1, min(2, knots.size - 1)]] - inward[0]
        slopes[::step][:2, side] = -3 / a, 3 / a
        curvatures[::step][:3, side] = 6 / a**2, -6 / a**2 - 6 / (a * b), 6 / (a * b)
    return slopes, curvatures
