"""How a parameter changes with a covariate."""

import warnings
from collections.abc import Mapping
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.community import rows_of_species, traits_of
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.prediction import tail
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.parameter import EVENTS
from nmix_jax.output.plot import canvas
from nmix_jax.output.plot.species import with_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 101
_MOST_MARKS = 300


def effect(
    fit: Fit | Posterior,
    parameter: str,
    covariate: str | None = None,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    species: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a parameter, on its natural scale and with its interval, over the surveyed range of one covariate.

    Other covariates are held at their median or commonest value, and random effects at 0.

    Args:
        fit: A fit or a posterior.
        parameter: Anything that `predict` takes, such as "abundance".
        covariate: A column that its formula uses. It can be left out if there is only one.
        by: Another, for a curve at each of its levels, or at its 10th, 50th and 90th percentiles.
            By default the state or stage, in models that have them.
        at: Values at which to hold other covariates: `{"wind": 0}`.
        species: One species of a community, with its own traits and effects. By default, a typical one.
        level: The interval's coverage.
        ax: Where to draw. By default, a new figure.
    """
    require_result(fit)
    tail(level)
    columns = _columns(fit, parameter)
    covariate, by = _chosen(fit, parameter, covariate, by)
    typical = held = _held({name: values for name, values in columns.items() if name not in (covariate, by)}, at)
    if species is not None:
        rows_of_species(fit.survey, pd.DataFrame(index=[0]), species)
        traits = traits_of(fit.survey).columns
        if clash := [name for name in (covariate, by, *(at or {})) if name in traits]:
            raise InputError(f"A species has its own {clash[0]!r}, so leave out that or species=.")
        held = {name: value for name, value in held.items() if name not in traits}

    def predicted(x: pd.Index, **more: Any) -> pd.DataFrame:
        rows = {covariate: x, **held, **more}
        if species is None:
            table = fit.predict(parameter, rows, level=level, effects=False)
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "newdata has no .* so the field")
                table = fit.predict(parameter, {**rows, "species": species}, level=level)
        return table.where(np.isfinite(table["se"]) & np.isfinite(table["upper"]))

    groups = [{}] if by is None else [{by: value} for value in _groups(columns[by])]
    x, continuous = _grid(fit, parameter, columns[covariate], {**typical, **groups[0]})
    tables = [predicted(x, **group) for group in groups]
    if all(table["estimate"].isna().all() for table in tables):
        raise InputError(f"The counts do not determine {parameter}, so there is nothing to draw. See fit.warnings.")

    ax = canvas.axes(ax)
    key = {}
    for place, (group, table) in enumerate(zip(groups, tables, strict=True)):
        if continuous:
            drawn = canvas.draw_band(ax, x, table, canvas.next_colour(ax))
        else:
            shift = (place - (len(groups) - 1) / 2) * min(0.15, 0.7 / len(groups))
            drawn = canvas.draw_intervals(ax, np.arange(len(x)) + shift, table, canvas.next_colour(ax))
        key.update({canvas.literal(value): drawn for value in group.values()})
    if continuous:
        _mark_values(ax, columns[covariate])
    else:
        canvas.label_positions(ax, x)
    if held:
        note = ", ".join(f"{canvas.literal(name)} = {canvas.literal(value)}" for name, value in held.items())
        ax.set_title(fill(f"At {note}", 64, break_long_words=False), loc="right", fontsize="small", color=canvas.GREY)
    low, high = fit.model.quantities()[parameter].link.limits
    ax.set_ylim(low if low == 0 else None, high if high == 1 else max(ax.get_ylim()[1], 1.05 * ax.dataLim.y1))
    return canvas.finish(
        with_title(ax, species), canvas.literal(covariate), _label(fit, parameter), key, title=by and canvas.literal(by)
    )


def _label(fit: Fit | Posterior, parameter: str) -> str:
    for own in fit.model.parameters:
        if own.name == parameter and own.role == "detection" and own.unit not in ("", EVENTS):
            return f"Scale of detection ({own.unit})"
    first = fit.survey.has_seasons and _predictors(fit, parameter)[0].level == "start"
    return canvas.heading(parameter) + (" in the first season" if first else "")


def _predictors(fit: Fit | Posterior, parameter: str) -> list[Predictor]:
    quantities = fit.model.quantities()
    if not isinstance(parameter, str) or parameter not in quantities:
        raise unknown("parameter", parameter, quantities)
    return [state_of(fit).design.predictors[name] for name in quantities[parameter].parameters]


def _columns(fit: Fit | Posterior, parameter: str) -> dict[str, pd.Series]:
    """The fitted values of each column that a prediction needs."""
    return {name: p.frame[name].take(p.used) for p in _predictors(fit, parameter) for name in p.encoding.columns}


def _states(fit: Fit | Posterior, parameter: str) -> list[str]:
    """Those columns that the model supplies, such as `state`."""
    splits = [p.request.split for p in _predictors(fit, parameter) if p.request.split]
    return [name for name in _columns(fit, parameter) if any(name in split.supplies(fit.survey) for split in splits)]


def covariates_of(fit: Fit | Posterior, parameter: str) -> list[str]:
    """The columns whose effects were estimated. The state counts only if there is no other."""
    nodes = [node for p in _predictors(fit, parameter) for term in p.encoding.formula.terms for node in term]
    named = {part.head for node in nodes for part in node.walk()}
    states = _states(fit, parameter)
    return [name for name in _columns(fit, parameter) if name in named and name not in states] or states


def _chosen(fit: Fit | Posterior, parameter: str, covariate: str | None, by: str | None) -> tuple[str, str | None]:
    columns = list(_columns(fit, parameter))
    candidates = covariates_of(fit, parameter)
    if not columns:
        raise InputError(f"The formula for {parameter} has no covariates, so there is no effect to draw.")
    if covariate is None:
        if len(candidates or columns) > 1:
            raise InputError(f"Name the covariate of {parameter} to draw: one of {', '.join(map(repr, columns))}.")
        covariate = (candidates or columns)[0]
    for name in (covariate, by):
        if name is not None and name not in columns:
            raise unknown(f"covariate of {parameter}", name, columns)
    if by == covariate:
        raise InputError(f"by must be another covariate than {covariate!r}.")
    return covariate, by or next((name for name in _states(fit, parameter) if name != covariate), None)


def _is_scale(values: pd.Series) -> bool:
    return values.dtype.kind in "iufM" and values.nunique() > 2


def _percentile(values: pd.Series, share: float) -> Any:
    """A value that occurs, so that it is valid even if the formula makes a factor of the numbers."""
    return values.sort_values().iloc[round(share * (len(values) - 1))]


def _distinct(values: pd.Series) -> pd.Index:
    return pd.Index(values.drop_duplicates().sort_values())


def _held(columns: Mapping[str, pd.Series], at: Mapping[str, Any] | None) -> dict[str, Any]:
    if at is not None and not (isinstance(at, Mapping) and all(np.ndim(value) == 0 for value in at.values())):
        raise InputError(f"at must give one value for each covariate that it names, as in {{'wind': 0}}, not {at!r}.")
    for name in (at or {}).keys() - columns.keys():
        raise unknown("other covariate in at", name, columns)
    typical = {name: _percentile(x, 0.5) if _is_scale(x) else x.mode().iloc[0] for name, x in columns.items()}
    return {**typical, **(at or {})}


def _groups(values: pd.Series) -> list[Any]:
    if _is_scale(values) and values.nunique() > 4:
        return list(dict.fromkeys(_percentile(values, share) for share in (0.1, 0.5, 0.9)))
    if values.nunique() > canvas.MOST_CURVES:
        raise InputError(f"by={values.name!r} has more than {canvas.MOST_CURVES} levels. Choose one with at=.")
    return list(_distinct(values))


def _grid(fit: Fit | Posterior, parameter: str, values: pd.Series, held: Mapping[str, Any]) -> tuple[pd.Index, bool]:
    """Where to predict, and whether the values in between mean anything."""
    if not _is_scale(values):
        return _distinct(values), False
    low = values.min()
    high = values.max()
    grid = pd.Index(pd.date_range(low, high, _POINTS) if values.dtype.kind == "M" else np.linspace(low, high, _POINTS))
    probe = pd.DataFrame({values.name: grid[:1] + (high - low) / np.pi, **held})
    try:
        for predictor in _predictors(fit, parameter):
            predictor.encoding.apply(probe)
    except InputError:  # The formula makes a factor of the numbers.
        return _distinct(values), False
    return grid, True


def _mark_values(ax: "Axes", values: pd.Series) -> None:
    """Ticks along the bottom where there are data."""
    from matplotlib import ticker

    marks = _distinct(values)
    marks = marks[:: len(marks) // _MOST_MARKS + 1]
    ax.plot(marks, np.zeros(len(marks)), "|", color=canvas.GREY, alpha=0.5, ms=10, transform=ax.get_xaxis_transform())
    if values.dtype.kind == "M":
        canvas.label_dates(ax)
    elif not (marks.to_numpy() % 1).any():
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
