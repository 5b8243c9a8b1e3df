"""The detection function of a distance-sampling fit."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from nmix_jax.data.protocols import of_protocol, rows_of_protocols
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError, unknown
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


def detection_function(
    fit: Any, newdata: NewData = None, *, protocol: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the probability of detection against distance, for a fit or a posterior with `Distance` observations.

    By default the curve is the mean over the survey's animals, and bars show the counts per unit of area, scaled to
    match it. A curve that depends on one value of σ alone has its 95% interval shaded.

    Args:
        fit: The fit.
        newdata: The detection covariates, for one curve a row instead.
        protocol: Which of several joined distance protocols to draw.
        ax: Where to draw. By default, a new figure.
    """
    observation, survey, names = _chosen(fit, protocol)
    frame = None if newdata is None else as_frame(newdata)
    if frame is not None and not 0 < len(frame) <= canvas.MOST_CURVES:
        raise InputError(
            f"newdata needs from 1 to {canvas.MOST_CURVES} rows, one for each curve, and has {len(frame):,}."
        )
    ax = canvas.axes(ax)

    near, far = observation.breaks[0], observation.breaks[-1]
    x = near + (far - near) * (np.arange(_POINTS) + 0.5) / _POINTS
    tables = [_at_every_row(fit, name) if frame is None else fit.predict(name, frame) for name in names]
    if frame is None:
        rows, weights = _rows(fit, survey, tables)
        curve = weights @ _curves(observation, x, [table["estimate"].to_numpy()[rows] for table in tables], len(rows))
        _draw_counts(ax, survey, observation, np.average(curve, weights=x ** (TRANSECTS[observation.transect] - 1)))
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


def distance_protocols(result: Result) -> list[str | None]:
    """The values of `protocol` that have a detection function."""
    whole = result.model.protocol
    if whole and whole.protocols:
        return [name for name in whole.protocols if isinstance(whole.of_protocol(name), Distance)]
    return [None] if isinstance(whole, Distance) else []


def _chosen(fit: Any, protocol: str | None) -> tuple[Distance, Survey, list[str]]:
    """The protocol's model and counts, and the fit's names for σ and any shape."""
    choices = distance_protocols(fit) if isinstance(fit, Result) else []
    if not choices:
        raise InputError("A detection function needs a fit whose model has observation=Distance(...).")
    observation = fit.model.protocol
    survey = state_of(fit).design.survey
    if not observation.protocols:
        if protocol is not None:
            raise InputError("protocol= chooses among joined protocols, and this model has only one.")
        return observation, survey, [parameter.name for parameter in KEYS[observation.key]]
    if protocol is None and len(choices) > 1:
        raise InputError(f"Several protocols record distances. Choose with protocol=: {listed(choices)}.")
    name = str(choices[0] if protocol is None else protocol)
    own = observation.of_protocol(name)
    if not isinstance(own, Distance):
        raise unknown("distance protocol", name, map(str, choices))
    return own, of_protocol(survey, name), [observation.name_of(parameter.name, name) for parameter in KEYS[own.key]]


def _at_every_row(fit: Any, name: str) -> pd.DataFrame:
    """A parameter's estimates for the survey's rows, empty at those of protocols that do not have it."""
    design = state_of(fit).design
    own = rows_of_protocols(design.survey, design.predictors[name].request.protocols)
    return fit.predict(name).set_axis(np.flatnonzero(own)).reindex(range(len(own)))


def _rows(fit: Any, survey: Survey, tables: list[pd.DataFrame]) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for the survey, and their shares of its animals."""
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


def _draw_counts(ax: "Axes", survey: Survey, observation: Distance, found: float) -> None:
    """Bars whose mean over the plot is `found`, as the curve's is."""
    counts = survey.counts
    shares = observation.shares()
    edges = np.array(observation.breaks)
    counted = ~np.isnan(counts) & (observation.bands(survey) >= 0)
    band = observation.bands(survey)[counted]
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
