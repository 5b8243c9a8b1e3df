"""What the plots share. matplotlib is imported only when there is something to draw."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY, PALE = "0.35", "0.82"
MOST_CURVES = 10
MOST_VECTOR_POINTS = 2000
"""More points than this are drawn as pixels, which keeps a PDF or an SVG small."""

_MOST_TICKS = 24
_LONGEST_LABEL = 40


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(6, 4), layout="constrained")[1]
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, as from plt.subplots(), not {type(ax).__name__}.")
    return ax


def words(value: Any) -> str:
    """A covariate's value or a label, briefly. A number that is already short, such as season 2020.25, is exact."""
    if isinstance(value, float | np.floating):
        if float(exact := f"{value:.7g}") == value and "e" not in exact:
            return exact
        return f"{value:.4g}" if abs(float(value)) < 1e4 else f"{value:.0f}"
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def literal(value: Any) -> str:
    """A user's text in the form that matplotlib draws as it stands: "$x$" would be read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in words(value))
    if len(text) > _LONGEST_LABEL:  # Long names often differ only at one end.
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[1 - _LONGEST_LABEL // 2 :]}"
    return text.replace("$", r"\$")


def heading(name: str) -> str:
    """A parameter's name as the label of an axis."""
    return name.replace("_", " ").capitalize()


def label_positions(ax: "Axes", labels: Any) -> None:
    """Name the positions 0, 1, 2, ... of the x axis, or every few if there are many."""
    step = -(-len(labels) // _MOST_TICKS)
    texts = [literal(label) for label in labels[::step]]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(0, len(labels), step), texts, **(slant if max(map(len, texts)) * len(texts) > 44 else {}))
    ax.set_xlim(-0.5, len(labels) - 0.5)


def label_dates(ax: "Axes") -> None:
    from matplotlib import dates

    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def finish(ax: "Axes", x: str, y: str, key: Mapping[str, Any] | None = None, **legend: Any) -> "Axes":
    """Label the axes, and explain the artists in `key`, if any."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if key:
        ax.legend(list(key.values()), list(key), edgecolor=PALE, fontsize="small", title_fontsize="small", **legend)
    return ax


def next_colour(ax: "Axes") -> Any:
    """The next colour of the user's own style, so that several results can share the axes."""
    (line,) = ax.plot([], [])
    line.remove()
    return line.get_color()


def draw_band(ax: "Axes", x: Any, table: pd.DataFrame, colour: Any, **style: Any) -> Any:
    """A line through `estimate`, shaded from `lower` to `upper`."""
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, table["estimate"].to_numpy(), color=colour, **style)[0]


def draw_intervals(ax: "Axes", x: Any, table: pd.DataFrame, colour: Any, faint: float = 1, **style: Any) -> Any:
    """A point at each `estimate`, on a line from `lower` to `upper`."""
    many = len(table) > MOST_VECTOR_POINTS
    # One broken line, which a legend steers clear of. It would sit on top of `vlines`.
    ends = table[["lower", "upper"]].assign(gap=np.nan).to_numpy().ravel()
    ax.plot(np.repeat(x, 3), ends, color=colour, alpha=faint, solid_capstyle="butt", rasterized=many)
    return ax.plot(x, table["estimate"].to_numpy(), "o", color=colour, rasterized=many, **style)[0]
