"""Pictures of whether a model fits, and of whether the counts determine abundance."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.diagnose.ridge_profile import ridge_profile
from nmix_jax.analysis.goodness_of_fit.frequencies import count_frequencies
from nmix_jax.analysis.goodness_of_fit.reference import Reference
from nmix_jax.analysis.goodness_of_fit.residuals import quantile_residuals
from nmix_jax.errors import unknown
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.prediction import normal_quantile
from nmix_jax.inference.results.result import state_of
from nmix_jax.output.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 40
_GROUPS = 8
_DEEPEST = 4
"""The ridge is shown down to this many times the depth of the interval's line."""


def frequencies(fit: Fit | Posterior, *, seed: Seed = 0, ax: "Axes | None" = None) -> "Axes":
    """Plot how often each count was observed, as bars, and how often the model expects it.

    Args:
        fit: A fit or a posterior.
        seed: For models whose expected frequencies are found by simulation.
        ax: Where to draw. By default, a new figure.
    """
    table = count_frequencies(fit, seed)
    width = -(-len(table) // _MOST_BARS) * int(table.index[1] if len(table) > 1 else 1)
    table = table.groupby(table.index // width * width).sum()
    ax = canvas.axes(ax)
    x = table.index.to_numpy() + (width - 1) / 2
    key = {
        "Observed": ax.bar(x, table["observed"], 0.85 * width, color=canvas.PALE),
        "Expected": ax.plot(x, table["expected"].to_numpy(), "o-", markersize=4)[0],
    }
    ax.locator_params(integer=True)
    return canvas.finish(ax, "Count" if width == 1 else f"Count, in classes of {width:,}", "Number of counts", key)


def residuals(
    fit: Fit | Posterior,
    kind: str = "marginal",
    *,
    against: str | None = None,
    seed: Seed = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot randomized quantile residuals against normal quantiles. If the model is right, they follow the diagonal.

    Args:
        fit: A fit or a posterior.
        kind: "marginal", for each count; "site_sum", for each site; or "observation", for detection alone.
        against: "fitted", or a column of the survey, to look for a trend instead. A line joins the residuals'
            means. For "site_sum", each site has the sum of its fitted values, or the column's mean.
        seed: The residuals are partly random. The same seed gives the same ones.
        ax: Where to draw. By default, a new figure.
    """
    columns = [name for name in require_result(fit).survey.frame.columns if name != "count"]
    if against is not None and against not in ("fitted", *columns):
        raise unknown("column for against", against, ["fitted", *columns])
    values = quantile_residuals(fit, kind, seed).to_numpy()
    label = f"{canvas.heading(kind)} residual"
    ax = canvas.axes(ax)
    if against is None:
        from scipy.special import ndtri

        x = ndtri((np.arange(len(values)) + 0.5) / len(values))
        _draw_points(ax, x, np.sort(values), alpha=0.8)
        ax.axline((0, 0), slope=1, color=canvas.GREY, linestyle="--", linewidth=1)
        return canvas.finish(ax, "Expected if the model is right", label)
    _draw_trend(ax, _partner(fit, kind, against, seed), values, generator(seed))
    return canvas.finish(ax, "Expected count" if against == "fitted" else canvas.literal(against), label)


def _partner(fit: Fit | Posterior, kind: str, against: str, seed: Seed) -> pd.Series:
    """What each residual is drawn against."""
    design = state_of(fit).design
    fitted = against == "fitted"
    x = pd.Series(Reference(fit, generator(seed)).mean) if fitted else fit.survey.frame[against].take(design.rows)
    if kind == "site_sum":
        x = x.groupby(design.site).agg("sum" if fitted else "mean" if x.dtype.kind in "iufM" else "first")
    return x.reset_index(drop=True)


def _draw_trend(ax: "Axes", x: pd.Series, values: np.ndarray, rng: np.random.Generator) -> None:
    x, values = x.dropna(), values[x.notna()]
    if x.dtype.kind in "iufM":
        _draw_points(ax, x.to_numpy(), values, alpha=0.35)
        groups = x if x.nunique() <= _GROUPS else x.rank(pct=True) * _GROUPS // (1 + 1e-9)
        means = pd.DataFrame({"x": x, "y": values}).groupby(groups).mean()
        ax.plot(means["x"].to_numpy(), means["y"].to_numpy(), "o-", color="black", markersize=4)
        if x.dtype.kind == "M":
            canvas.label_dates(ax)
    else:
        codes, levels = pd.factorize(x, sort=True)
        _draw_points(ax, codes + rng.uniform(-0.25, 0.25, len(codes)), values, alpha=0.35)
        ax.plot(np.bincount(codes, values) / np.bincount(codes), "_", color="black", markersize=22, mew=2)
        canvas.label_positions(ax, levels)
    ax.axhline(0, color=canvas.GREY, linestyle="--", linewidth=1)


def _draw_points(ax: "Axes", x: np.ndarray, y: np.ndarray, alpha: float) -> None:
    ax.plot(x, y, "o", markersize=3.5, mew=0, alpha=alpha, rasterized=len(x) > canvas.MOST_VECTOR_POINTS)


def ridge(fit: Fit, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Plot the profile log-likelihood of abundance, with the detection that goes with it along the top.

    Abundances where the curve is above the dashed line are in the confidence interval. If it stays above on the
    right, the counts set no upper limit.

    Args:
        fit: A maximum-likelihood fit that estimates abundance and detection.
        level: The interval's coverage.
        ax: Where to draw. By default, a new figure.
    """
    from matplotlib import ticker

    depth = normal_quantile(level) ** 2 / 2
    table = ridge_profile(fit).dropna().sort_values("abundance")
    drop = table["loglik"].to_numpy() - max(fit.loglik, table["loglik"].max())
    near = np.convolve(drop > drop.max() - _DEEPEST * depth, np.ones(3))[1:-1] > 0
    table = table[near]
    drop = drop[near]
    ax = canvas.axes(ax)
    x = table["abundance"].to_numpy()
    ax.plot(x, drop, "o-", markersize=3)
    line = ax.axhline(-depth, color=canvas.GREY, linestyle="--", linewidth=1)
    ax.set_ylim(max(min(drop.min(), -2 * depth), drop.max() - _DEEPEST * depth), 0.25 * depth)
    if x[-1] > 8 * x[0]:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1,) if x[-1] > 300 * x[0] else (1, 2, 5)))
        ax.xaxis.set_major_formatter(lambda value, _: f"{value:,g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    place = np.log(x) if ax.get_xscale() == "log" else x
    marked = table.iloc[np.unique(np.abs(place - np.linspace(place[0], place[-1], 5)[:, None]).argmin(1))]
    top = ax.secondary_xaxis("top")
    top.set_xticks(marked["abundance"], [f"{p:.2g}" if p < 10 else f"{p:.0f}" for p in marked["detection"]])
    top.minorticks_off()
    top.set_xlabel("Detection")
    key = {f"Limit of the {100 * level:g}% interval": line}
    return canvas.finish(ax, "Abundance at an average site", "Log-likelihood, from its maximum", key)
