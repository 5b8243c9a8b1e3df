"""The species of a community, side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.community import species_position
from nmix_jax.data.formula.columns import INTERCEPT
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.results.borrowing import BORROWED, NEVER_SEEN, NOT_FITTED, OWN
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.output.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 40
_KEYS = {OWN: "Species", BORROWED: "Abundance borrowed", NEVER_SEEN: "Never seen", NOT_FITTED: "Not fitted"}


def caterpillar(
    fit: Fit | Posterior,
    parameter: str = "abundance",
    term: str = INTERCEPT,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot every species' own value of one coefficient, in order, with its interval.

    The band is the community's mean and its interval, unless traits give the species different means.

    Args:
        fit: A fit or a posterior of a community.
        parameter: Such as "abundance".
        term: One of its terms in `species_coef()`.
        level: The intervals' coverage.
        ax: Where to draw. By default, a new figure.
    """
    table = require_result(fit).species_coef(level)  # type: ignore[attr-defined]
    for name, given in (("parameter", parameter), ("term", term)):
        if not isinstance(given, str) or given not in table.index.unique(name):
            raise unknown(f"{name} that differs between species", given, table.index.unique(name))
        table = table.xs(given, level=name)
    table = table.assign(evidence=fit.evidence())[np.isfinite(table["se"])].sort_values("estimate")
    if table.empty:
        raise InputError(f"The counts do not determine {term}, so there is nothing to draw. See fit.warnings.")

    ax = canvas.axes(ax)
    key = {}
    many = len(table) > _MOST_NAMED
    for (kind, name), colour in zip(_KEYS.items(), [canvas.next_colour(ax) for _ in _KEYS], strict=True):
        if len(own := np.flatnonzero(table["evidence"] == kind)):
            key[name] = canvas.draw_intervals(ax, own, table.iloc[own], colour, 0.6, markersize=2 if many else 4)
    if (mean := _community_mean(fit, parameter, term, table, level)) is not None:
        ax.axhspan(mean["lower"], mean["upper"], color=canvas.PALE, alpha=0.6, linewidth=0, zorder=0)
        key["Community mean"] = ax.axhline(mean["estimate"], color=canvas.GREY, linewidth=1, zorder=0)
    if not many:
        ax.set_xticks(range(len(table)), list(map(canvas.literal, table.index)), rotation=90, fontsize="small")
    link = next(p.link.name for p in fit.model.parameters if p.name == parameter)
    label = f"{canvas.heading(parameter)}: {canvas.literal(term)} ({link} scale)"
    return canvas.finish(ax, "Species, in order" if many else "", label, key, loc="upper left")


def _community_mean(
    fit: Fit | Posterior, parameter: str, term: str, table: pd.DataFrame, level: float
) -> pd.Series | None:
    """The fixed coefficient, if each species' own is just that plus its effect."""
    summary = fit.summary(level).sort_index()
    if (parameter, term) not in summary.index or not fit.effects().index.isin([f"{parameter}|species"], 0).any():
        return None
    effects = fit.effects().sort_index().loc[f"{parameter}|species", "estimate"].unstack()  # type: ignore[union-attr]
    mean = summary.loc[(parameter, term)]
    added = effects[term].reindex(table.index).fillna(0) if term in effects else np.nan
    return mean if np.allclose(table["estimate"] - added, mean["estimate"]) else None  # type: ignore[return-value]


def of_species(fit: Fit | Posterior, table: pd.DataFrame, species: Any) -> pd.DataFrame:
    """The rows of one species of a community, without that level. A table that has no species is unchanged."""
    if "species" not in table.index.names and (species is None or len(fit.survey.species)):
        return table
    position = species_position(fit.survey, species)
    return pd.DataFrame(table.xs(fit.survey.species[position], level="species"))


def with_title(ax: "Axes", species: Any) -> "Axes":
    if species is not None:
        ax.set_title(canvas.literal(species), loc="left")
    return ax
