"""The detection function of a distance-sampling fit."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from nmix_jax.errors import InputError
from nmix_jax.inference.results.prediction import NewData, as_frame
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.kernels.detection import log_key
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.observations.distance import KEYS, TRANSECTS, Distance
from nmix_jax.output.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400
_MOST_ROWS = 2000  # The mean curve of a larger survey is that of so many rows, evenly spread.


def detection_function(fit: Any, newdata: NewData = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the probability of detection against distance, for a fit or a posterior with `Distance` observations.

    By default the curve is the mean over the survey's animals, and bars show the counts per unit of area, scaled to
    match it. A curve that depends on one value of σ alone has its 95% interval shaded.

    Args:
        fit: The fit.
        newdata: The detection covariates, for one curve a row instead.
        ax: Where to draw. By default, a new figure.
    """
    observation = fit.model.protocol if isinstance(fit, Result) else None
    if not isinstance(observation, Distance):
        raise InputError(
            "A detection function needs a fit whose model has observation=Distance(...), not joined to others."
        )
    frame = None if newdata is None else as_frame(newdata)
    if frame is not None and not 0 < len(frame) <= canvas.MOST_CURVES:
        raise InputError(
            f"newdata needs from 1 to {canvas.MOST_CURVES} rows, one for each curve, and has {len(frame):,}."
        )
    ax = canvas.axes(ax)

    near, far = observation.breaks[0], observation.breaks[-1]
    x = near + (far - near) * (np.arange(_POINTS) + 0.5) / _POINTS
    tables = [fit.predict(parameter.name, frame) for parameter in KEYS[observation.key]]
    if frame is None:
        rows, weights = _rows(fit, tables)
        curve = weights @ _curves(observation, x, [table["estimate"].to_numpy()[rows] for table in tables], len(rows))
        _draw_counts(ax, fit, observation, np.average(curve, weights=x ** (TRANSECTS[observation.transect] - 1)))
        constant = len(tables) == 1 and tables[0]["estimate"].nunique() == 1
        _draw_curve(ax, observation, x, curve, tables[0].iloc[rows[0]] if constant else None, "Fitted")
    else:
        curves = _curves(observation, x, [table["estimate"].to_numpy() for table in tables], len(frame))
        for row, curve in enumerate(curves):
            label = ", ".join(
                f"{canvas.literal(name)} = {canvas.literal(frame[name].iloc[row])}" for name in frame.columns
            )
            _draw_curve(ax, observation, x, curve, tables[0].iloc[row] if len(tables) == 1 else None, label)
    ax.set_xlim(near, far)
    ax.set_ylim(0, max(1.04, ax.get_ylim()[1]))
    ax.legend(frameon=False)
    return canvas.finish(ax, f"Distance ({observation.units})", "Probability of detection")


def samples_distances(result: Result) -> bool:
    return isinstance(result.model.protocol, Distance)


def _rows(fit: Any, tables: list[pd.DataFrame]) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for the survey, and their shares of its animals."""
    survey = state_of(fit).design.survey
    known = np.all([~np.isnan(survey.counts), *(table["estimate"].notna() for table in tables)], 0)
    rows = np.flatnonzero(known)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    animals = np.nan_to_num(fit.predict("abundance")["estimate"].to_numpy()[survey.site_index[rows]], posinf=1)
    weights = animals if animals.any() else np.ones(len(rows))
    return rows, weights / weights.sum()


def _curves(observation: Distance, x: np.ndarray, values: list[np.ndarray], rows: int) -> np.ndarray:
    """g(x) for each row of `values`: σ and any shape."""
    if not values:
        return np.ones((rows, len(x)))
    log_scale, *log_shape = (np.log(np.clip(value, 1e-100, 1e100))[:, None] for value in values)
    with jax.enable_x64(True):
        return np.exp(np.asarray(_log_key(observation.key, np.log(x) - log_scale, *log_shape)))


def _draw_counts(ax: "Axes", fit: Any, observation: Distance, found: float) -> None:
    """Bars whose mean over the plot is `found`, as the curve's is."""
    counts = fit.survey.counts
    shares = observation.shares()
    edges = np.array(observation.breaks)
    counted = ~np.isnan(counts) & (observation.bands(fit.survey) >= 0)
    band = observation.bands(fit.survey)[counted]
    means = np.bincount(band, counts[counted], len(shares)) / np.maximum(np.bincount(band, minlength=len(shares)), 1)
    heights = found * means / max(means.sum(), 1e-300) / shares
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color="0.88", edgecolor="white", label="Counts per area")


def _draw_curve(
    ax: "Axes", observation: Distance, x: np.ndarray, curve: np.ndarray, scale: pd.Series | None, label: str
) -> None:
    (line,) = ax.plot(x, curve, label=label)
    if scale is not None:
        low, high = _curves(observation, x, [scale[["lower", "upper"]].to_numpy(float)], 2)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


_log_key = quick_jit(log_key, static_argnums=0)
