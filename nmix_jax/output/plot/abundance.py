"""Estimated abundance: against the counts, and through time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.community import species_position
from nmix_jax.data.tables.source import show
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.latent import latent_index
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.output.plot import canvas
from nmix_jax.output.plot.species import of_species, with_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FANNED = 0.6
"""Sites with the same count are spread over this width."""


def site_abundance(
    fit: Fit | Posterior, *, season: Any = None, species: Any = None, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Plot each surveyed site's estimated abundance, with its interval, against its largest count.

    The height above the dashed line is the number of animals that were missed. Where the counts prove another
    number than the largest of them, as removal passes do, that number is used.

    Args:
        fit: A fit or a posterior.
        season: Which season, if abundance changes. By default, the last.
        species: Which one, in a community.
        level: The intervals' coverage.
        ax: Where to draw. By default, a new figure.
    """
    table, season = in_season(fit, estimates(fit, level, species), season)
    by_season = _counted(fit, species)
    counted = by_season.any(1) if season is None else by_season[:, fit.survey.seasons.get_loc(season)]
    table = determined(table[table.index.get_level_values(0).isin(fit.survey.sites[counted])].dropna())
    ties = table.groupby("proven")["estimate"]
    x = table["proven"] + _FANNED * ((ties.rank(method="first") - 0.5) / ties.transform("size") - 0.5)
    ax = canvas.axes(ax)
    key = {}
    for state, part in _by_state(table, 1):
        faint = float(np.clip(30 / len(table), 0.08, 0.5))
        key[state or "Estimate and interval"] = canvas.draw_intervals(
            ax, x[part.index].to_numpy(), part, canvas.next_colour(ax), faint=faint, markersize=3.5
        )
    floor = np.unique(table["proven"]).repeat(2)
    steps = floor + np.resize([-_FANNED / 2, _FANNED / 2], len(floor))
    key["If none were missed"] = ax.plot(steps, floor, "--", color=canvas.GREY, linewidth=1)[0]
    ax.locator_params(integer=True, min_n_ticks=1)
    known = "Largest count" if _proof_is_largest_count(fit) else "Known to be present"
    return canvas.finish(with_title(ax, species), known, site_label(fit, season), key, loc="upper left")


def trajectory(
    fit: Fit | Posterior,
    sites: Any = None,
    *,
    species: Any = None,
    forecast: pd.DataFrame | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot abundance through the seasons, with its interval: a line for each state or stage, if there are any.

    Args:
        fit: A fit or a posterior of a model in which abundance changes.
        sites: A site's label, or a few, to draw instead of the total over all sites.
        species: Which one, in a community.
        forecast: A table from `forecast`, to continue the lines. With `sites`, make it with by="site".
        level: The interval's coverage.
        ax: Where to draw. By default, a new figure.
    """
    require_result(fit)
    if not fit.model.latent_axes(fit.survey):
        raise InputError(f"Abundance does not change from season to season in this model: {fit.model.title}.")
    chosen = None if sites is None else _site_labels(fit, sites)
    species_position(fit.survey, species)
    table = of_species(fit, fit.total(level=level), species) if chosen is None else estimates(fit, level, species)
    past = _lines(determined(table), chosen)
    where = "" if chosen else _coverage(table["sites"])
    future = {}
    if forecast is not None:
        future = _lines(of_species(fit, _checked_forecast(fit, forecast, chosen), species), chosen)
    seasons = fit.survey.seasons.append([table.index for table in future.values()][:1])
    timed = seasons.dtype.kind in "iuf"
    x = seasons.to_numpy() if timed else np.arange(len(seasons))
    last = len(fit.survey.seasons) - 1

    ax = canvas.axes(ax)
    key = {}
    for name, table in past.items():
        colour = canvas.next_colour(ax)
        key[name or "Estimate"] = canvas.draw_band(ax, x[: last + 1], table, colour, marker="o", markersize=4)
        if future:
            ahead = canvas.draw_band(ax, x[last:], pd.concat([table[-1:], future[name]]), colour, linestyle="--")
            key.update({"Forecast": ahead} if len(past) == 1 else {})
    if len(past) == 1:
        (crosses,) = ax.plot(x[: last + 1], _seen(fit, chosen, species), "x", color=canvas.GREY, ms=5)
        key["Known to be present"] = crosses
    if timed:
        ax.locator_params("x", nbins=7, integer=seasons.dtype.kind != "f")
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        canvas.label_positions(ax, seasons)
    ax.set_ylim(0, 1.08 * ax.dataLim.y1 or 1)
    return canvas.finish(
        with_title(ax, species),
        "Season",
        fit.model.individuals.capitalize() + where,
        key,
    )


def _coverage(sites: pd.Series) -> str:
    """Where the totals are, for an axis. A line through totals of different sites is no trend."""
    fewest, most = sites[sites > 0].min(), sites.max()
    if fewest == most:
        return " at all sites"
    warn(
        f"The totals cover from {fewest:,} to {most:,} sites, as covariates are missing in some seasons, so the line "
        "rises and falls with that number. Use growth_rates(), which compares the same sites, or fill in the gaps."
    )
    return f" at {fewest:,} to {most:,} sites\n(seasons are not comparable)"


def estimates(fit: Fit | Posterior, level: float, species: Any) -> pd.DataFrame:
    """`latent()` for one species, with the mean as `estimate`, and the fewest animals that the counts prove."""
    species_position(require_result(fit).survey, species)
    table = fit.latent(level=level).rename(columns={"mean": "estimate"})
    return of_species(fit, table.assign(proven=np.ravel(fit.model.proven(state_of(fit).design))), species)


def _counted(fit: Fit | Posterior, species: Any) -> np.ndarray:
    """Whether each site has a count of the species in each season."""
    design = state_of(fit).design
    counted = np.zeros((len(design.survey.sites), len(fit.survey.seasons)), bool)
    counted[design.site, design.season] = True
    return counted.reshape(len(fit.survey.sites), -1, counted.shape[1])[:, species_position(fit.survey, species)]


def determined(table: pd.DataFrame) -> pd.DataFrame:
    """The table with NaN where the counts set no bound. If that is everywhere, there is nothing to draw."""
    known = np.isfinite(table["estimate"]) & np.isfinite(table["upper"])
    if not known.any():
        raise InputError("The counts do not determine abundance here, so there is nothing to draw. See fit.warnings.")
    return table.where(known)


def in_season(fit: Fit | Posterior, table: pd.DataFrame, season: Any) -> tuple[pd.DataFrame, Any]:
    """One season's rows, and its label. That is None if the table has no seasons."""
    if "season" not in table.index.names:
        if season is not None:
            raise InputError("season= does not apply, since these values do not change from season to season.")
        return table, None
    seasons = fit.survey.seasons
    season = seasons[state_of(fit).design.season.max()] if season is None else _label("season", season, seasons)
    return pd.DataFrame(table.xs(season, level="season")), season


def site_label(fit: Fit | Posterior, season: Any) -> str:
    return f"{fit.model.individuals.capitalize()} at the site{during(season)}"


def during(season: Any) -> str:
    return "" if season is None else f", season {canvas.literal(season)}"


def _label(kind: str, given: Any, labels: pd.Index) -> Any:
    """The label that is `given`, or that is written as it is."""
    for label in labels:
        if (label if isinstance(label, str) else show(label)) == (given if isinstance(given, str) else show(given)):
            return label
    raise unknown(kind, given, labels)


def _site_labels(fit: Fit | Posterior, sites: Any) -> list[Any]:
    given = list(sites) if np.ndim(sites) else [sites]
    if not 0 < len(given) <= canvas.MOST_CURVES:
        raise InputError(f"sites takes from 1 to {canvas.MOST_CURVES} labels, not {len(given):,}.")
    return [_label("site", site, fit.survey.sites) for site in given]


def _by_state(table: pd.DataFrame, others: int) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each state, which is the level after `others`; or all of them, with no name."""
    if table.index.nlevels == others:
        return [("", table)]
    return [(canvas.literal(state), part) for state, part in table.groupby(level=others, sort=False)]


def _lines(table: pd.DataFrame, sites: Sequence[Any] | None) -> dict[str, pd.DataFrame]:
    """A table by season for each line, by its name."""
    parts = {"": table} if sites is None else {f"Site {canvas.literal(s)}": table.xs(s, level=0) for s in sites}
    return {
        ", ".join(filter(None, [site, state])): rows.set_axis(rows.index.get_level_values(0))
        for site, part in parts.items()
        for state, rows in _by_state(pd.DataFrame(part), 1)
    }


def _checked_forecast(fit: Fit | Posterior, forecast: Any, sites: Sequence[Any] | None) -> pd.DataFrame:
    names = list(latent_index(fit.model, fit.survey).names)[sites is None :]
    valid = isinstance(forecast, pd.DataFrame) and {"estimate", "lower", "upper"} <= set(forecast.columns)
    if not valid or list(forecast.index.names) != names:
        by = "" if sites is None else ", by='site'"
        raise InputError(f"forecast must be the table from forecast(fit, seasons{by}).")
    return forecast


def _seen(fit: Fit | Posterior, sites: Sequence[Any] | None, species: Any) -> np.ndarray:
    """What the counts prove in each season; NaN in one that has none."""
    survey = fit.survey
    included = np.ones(len(survey.sites), bool) if sites is None else survey.sites.isin(sites)
    shape = len(survey.sites), max(len(survey.species), 1), len(survey.seasons), -1
    proven = np.reshape(fit.model.proven(state_of(fit).design), shape)[included, species_position(survey, species)]
    return np.where(_counted(fit, species)[included].any(0), proven.sum((0, 2)), np.nan)


def _proof_is_largest_count(fit: Fit | Posterior) -> bool:
    design = state_of(fit).design
    season = design.season * bool(fit.model.latent_axes(fit.survey))
    largest = pd.Series(design.counts).groupby([design.site, season, fit.survey.category_index[design.rows]]).max()
    return bool(largest.sum() == fit.model.proven(design).sum())
