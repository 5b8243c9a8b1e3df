"""A value for each site, at its coordinates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit import statistics as gof_statistics
from nmix_jax.data.community import real_sites
from nmix_jax.errors import InputError
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.output.plot import canvas
from nmix_jax.output.plot.abundance import determined, during, estimates, in_season, site_label
from nmix_jax.output.plot.species import of_species, with_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def site_map(
    fit: Fit | Posterior,
    coordinates: gof_statistics.Locations,
    values: pd.Series | None = None,
    *,
    season: Any = None,
    species: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Map the sites, coloured by their estimated abundance given the counts. A site with no estimate is a cross.

    Args:
        fit: A fit or a posterior.
        coordinates: The names of two site covariates, such as ("x", "y"), or a table of two columns labelled by
            site, or an array with a row for each site. Both axes get the same scale.
        values: Something else to show, labelled by site (and season), such as residuals or a column of `predict`.
        season: Which season, if the values change. By default, the last.
        species: Which one, in a community.
        ax: Where to draw. By default, a new figure.
    """
    design = state_of(require_result(fit)).design
    first = np.unique(real_sites(design.survey), return_index=True)[1]
    points = gof_statistics.site_points(design, coordinates)[first]
    x, y = points.T
    placed = np.isfinite(points).all(1)
    if not placed.any():
        raise InputError("No site has both of its coordinates.")
    shown, label = _abundance(fit, season, species) if values is None else _given(fit, values, season, species)
    known = placed & np.isfinite(shown)
    if not known.any():
        raise InputError("No site has both coordinates and a finite value. Check that values is labelled by site.")

    ax = canvas.axes(ax)
    reach = np.abs(shown[known]).max()
    signed = shown[known].min() < 0 < shown[known].max()
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {"cmap": "viridis"}
    size = float(np.clip(9000 / placed.sum(), 3, 90))
    many = bool(placed.sum() > canvas.MOST_VECTOR_POINTS)
    colours |= {"edgecolors": canvas.GREY, "linewidths": 0.4 * (not many)}
    dots = ax.scatter(x[known], y[known], s=size, c=shown[known], rasterized=many, **colours)
    if (blank := placed & ~known).any():
        ax.scatter(x[blank], y[blank], s=size / 3, marker="x", color=canvas.GREY, linewidths=0.8)
    ax.figure.colorbar(dots, ax=ax, label=label)
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=5)
    across, up = map(canvas.literal, _names(coordinates))
    return canvas.finish(with_title(ax, species), across, up)


def _names(coordinates: Any) -> list[Any]:
    if isinstance(coordinates, pd.DataFrame):
        return [name for name in coordinates.columns if name != "site"]
    return list(coordinates) if np.ndim(coordinates) == 1 else ["x", "y"]


def _abundance(fit: Fit | Posterior, season: Any, species: Any) -> tuple[np.ndarray, str]:
    table, season = in_season(fit, estimates(fit, 0.95, species), season)
    by_state = determined(table)["estimate"].to_numpy().reshape(len(fit.survey.sites), -1)
    return by_state.sum(1), site_label(fit, season)


def _given(fit: Fit | Posterior, values: Any, season: Any, species: Any) -> tuple[np.ndarray, str]:
    if not isinstance(values, pd.Series) or values.dtype.kind not in "biuf":
        raise InputError("values must be a Series of numbers, labelled by site: fit.predict('abundance')['estimate'].")
    table, season = in_season(fit, of_species(fit, values.to_frame(), species), season)
    if table.index.nlevels > 1 or not table.index.is_unique:
        raise InputError("values has several numbers for a site. Average them: values.groupby('site').mean().")
    by_site = table.iloc[:, 0].set_axis(table.index.astype(str)).reindex(fit.survey.sites.astype(str))
    name = "Value" if values.name is None else canvas.literal(values.name)
    return by_site.to_numpy(float, na_value=np.nan), name + during(season)
