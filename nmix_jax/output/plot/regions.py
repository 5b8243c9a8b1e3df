"""A prediction, or its uncertainty, over a grid of places."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.community import rows_of_species
from nmix_jax.data.design.levels import site_columns
from nmix_jax.data.doubts.extremes import outside_range
from nmix_jax.data.doubts.places import require_coordinates
from nmix_jax.data.tables.cells import is_number
from nmix_jax.errors import InputError
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.prediction import NewData, as_frame
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import choose
from nmix_jax.output.plot import canvas
from nmix_jax.output.plot.species import with_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = {
    "estimate": "",
    "se": ", standard error",
    "cv": ", SE ÷ estimate",
    "lower": ", lower limit",
    "upper": ", upper limit",
}
_MOST_PIXELS = 2 * 10**7
_TOP = 0.99  # The colours end at this quantile, so that a few wild cells do not wash out the rest.


def grid_map(
    fit: Fit | Posterior,
    grid: NewData,
    parameter: str = "abundance",
    *,
    show: str = "estimate",
    species: Any = None,
    coordinates: Sequence[str] = ("x", "y"),
    ax: "Axes | None" = None,
) -> "Axes":
    """Map a prediction over a region, with the surveyed sites as dots. Hatching marks extrapolated covariates.

    Args:
        fit: A fit or a posterior.
        grid: A row for each cell, with its coordinates and covariates.
        parameter: Anything that `predict` takes.
        show: "estimate", or its uncertainty: "se", "cv" (the SE over the estimate), "lower" or "upper".
        species: Which one, in a community.
        coordinates: The two columns that place a cell, and a site if the survey has them too.
        ax: Where to draw. By default, a new figure.
    """
    choose("show", show, _SHOWN)
    cells = rows_of_species(require_result(fit).survey, as_frame(grid), species)  # type: ignore[arg-type]
    placed(cells, coordinates)
    if parameter in (quantities := fit.model.quantities()):
        require_coordinates([state_of(fit).design.predictors[name] for name in quantities[parameter].parameters], cells)
    return draw_grid(fit, cells, fit.predict(parameter, cells), parameter, show, coordinates, ax)


def placed(cells: pd.DataFrame, coordinates: Sequence[str]) -> np.ndarray:
    """The cells' coordinates."""
    names = [] if isinstance(coordinates, str) else list(coordinates)
    if len(names) != 2 or not all(name in cells and is_number(cells[name]) for name in names):
        raise InputError(
            f"A map needs two numeric columns that place each cell. Name them with coordinates=, not {coordinates}."
        )
    return cells[names].to_numpy(float, na_value=np.nan)


def draw_grid(
    fit: Any,
    cells: pd.DataFrame,
    table: pd.DataFrame,
    parameter: str,
    show: str,
    coordinates: Sequence[str],
    ax: "Axes | None" = None,
) -> "Axes":
    """`grid_map`, from the `table` that `predict` gave."""
    if len(table) != len(cells):
        raise InputError(f"{parameter} has several values in a cell. Give the grid a {table.index.names[-1]!r} column.")
    points = placed(cells, coordinates)
    values = (table["se"] / table["estimate"] if show == "cv" else table[show]).to_numpy()
    known = np.isfinite(points).all(1) & np.isfinite(values) & np.isfinite(table["se"].to_numpy())
    if not known.any():
        raise InputError(f"No cell has both coordinates and a finite {parameter}. See fit.warnings.")
    design = state_of(fit).design
    predictors = [design.predictors[name] for name in fit.model.quantities()[parameter].parameters]
    outside = outside_range(predictors, cells).to_numpy(bool).any(1)[known]
    points = points[known]
    values = values[known]
    colours = {"cmap": "magma_r" if show in ("se", "cv") else "viridis", "vmax": np.quantile(values, _TOP)}

    ax = canvas.axes(ax)
    if (lattice := _lattice(points)) is None:
        size = float(np.clip(40_000 / len(values), 0.5, 120))
        drawn: Any = ax.scatter(
            points[:, 0], points[:, 1], size, values, marker="s", linewidths=0, rasterized=True, **colours
        )
        ax.scatter(
            points[outside, 0], points[outside, 1], size / 2, "white", marker="x", linewidths=0.4, rasterized=True
        )
    else:
        drawn = _draw_lattice(ax, *lattice, values, outside, colours)
    if set(coordinates) <= set(fit.survey.covariates):
        sites = site_columns(fit.survey, list(coordinates), "coordinates").to_numpy(float)[design.real_surveyed[0]]
        size = float(np.clip(1500 / len(sites), 0.3, 12))
        many = len(sites) > canvas.MOST_VECTOR_POINTS
        ax.scatter(
            sites[:, 0], sites[:, 1], size, "white", edgecolors="black", linewidths=0.4 * (not many), rasterized=many
        )
    first = " in the first season" if fit.survey.has_seasons and predictors[0].level == "start" else ""
    label = canvas.heading(parameter) + first + _SHOWN[show]
    extend = "max" if values.max() > 1.01 * colours["vmax"] else "neither"
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0.05, 0.035, 0.9)), label=label, extend=extend)
    ax.set_aspect("equal", adjustable="box")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    across, up = map(canvas.literal, coordinates)
    species = cells["species"].iloc[0] if len(fit.survey.species) else None
    return canvas.finish(with_title(ax, species), across, up)


def _lattice(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """If the points are the centres of equal cells: the first centre, a cell's size, and each one's column and row."""
    origin = points.min(0)
    gaps = [np.diff(np.unique(axis)) for axis in points.T]
    if not all(map(len, gaps)):
        return None
    extent = np.ptp(points, axis=0)
    steps = np.round(extent / [gap.min() for gap in gaps])
    if (steps + 1).prod() > min(_MOST_PIXELS, 200 * len(points)):
        return None
    places = (points - origin) / (extent / steps)
    return (
        (origin, extent / steps, np.round(places).astype(int))
        if np.abs(places - np.round(places)).max() < 0.05
        else None
    )


def _draw_lattice(
    ax: "Axes",
    origin: np.ndarray,
    size: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    outside: np.ndarray,
    colours: dict,
) -> Any:
    shape = places.max(0) + 1
    image = np.full(shape[::-1], np.nan)
    image[places[:, 1], places[:, 0]] = values
    low = origin - size / 2
    high = low + shape * size
    drawn = ax.imshow(
        image, origin="lower", extent=(low[0], high[0], low[1], high[1]), interpolation="nearest", **colours
    )
    if outside.any():
        flags = np.zeros(shape[::-1] + 2)
        flags[places[outside, 1] + 1, places[outside, 0] + 1] = 1
        x, y = (start + step * np.arange(-1, count + 1) for start, step, count in zip(origin, size, shape, strict=True))
        hatched = ax.contourf(x, y, flags, [0.5, 1.5], colors="none", hatches=["//////"])
        hatched.set(edgecolor="0.75", linewidth=0, rasterized=True)
    return drawn
