"""Turn arrays of counts and covariates into a long table."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nmix_jax.data.tables.source import ROLES, tidy
from nmix_jax.errors import InputError

Covariates: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame


def array_columns(
    counts: ArrayLike, labels: Mapping[str, ArrayLike | None], covariates: Mapping[str, Covariates | None]
) -> dict[str, pd.Series]:
    """The columns of the long table for `counts`. `labels` and `covariates` are keyed by axis name."""
    values, shape = _flatten(_aligned(counts, labels["site"]), "counts")
    extra = ["category"] if labels["category"] is not None else []
    if len(shape) - len(extra) not in (2, 3) or 0 in shape:
        raise InputError(
            f"counts has shape {shape}, but it must be (site, visit) or (site, season, visit), with a "
            "further last axis if and only if categories= is given. No axis may be empty."
        )
    axes = ["site", "season", "visit", *extra] if len(shape) - len(extra) == 3 else ["site", "visit", *extra]
    if "season" not in axes and (labels["season"] is not None or covariates["season"] is not None):
        raise InputError(
            f"seasons and season_covariates need counts shaped (site, season, visit), but counts is {shape}."
        )
    sizes = dict(zip(axes, shape, strict=True))

    def broadcast(flat: pd.Series, along: list[str]) -> pd.Series:
        cells = np.arange(len(flat)).reshape([sizes[axis] if axis in along else 1 for axis in axes])
        return pd.Series(flat.array.take(np.broadcast_to(cells, shape).ravel()), copy=False)

    columns = {axis: broadcast(_labels(labels.get(axis), axis, sizes[axis]), [axis]) for axis in axes}
    columns["count"] = values
    for level, group in covariates.items():
        option = f"{level}_covariates"
        if group is None:
            continue
        if not isinstance(group, Mapping | pd.DataFrame):
            raise InputError(f"{option} must map names to arrays, as in {{'elev': elev}}.")
        full = axes[: axes.index(level) + 1]
        choices = [full, [level]]
        for key, given in group.items():
            name = tidy(key)
            if name in columns or name.casefold() in ROLES:
                raise InputError(f"The name {name!r} in {option} is already in use. Choose another.")
            if level == "site" or isinstance(given, pd.DataFrame):
                given = _aligned(given, labels["site"])
            flat, found = _flatten(given, f"{option}[{name!r}]")
            along = next((c for c in choices if tuple(sizes[axis] for axis in c) == found), None)
            if along is None:
                raise InputError(
                    f"{option}[{name!r}] has shape {found}, but it must be ({', '.join(full)}) = "
                    f"{tuple(sizes[axis] for axis in full)}."
                )
            columns[name] = broadcast(flat, along)
    return {name: column.rename(name) for name, column in columns.items()}


def _aligned(given: ArrayLike, sites: ArrayLike | None) -> ArrayLike:
    """A Series or DataFrame indexed by exactly the site labels is matched by label; anything else by position."""
    if isinstance(given, pd.Series | pd.DataFrame) and sites is not None and not isinstance(given.index, pd.RangeIndex):
        wanted = pd.Index(sites)
        if given.index.is_unique and len(wanted) == len(given) and wanted.isin(given.index).all():
            return given.loc[wanted]
    return given


def _flatten(given: ArrayLike, option: str) -> tuple[pd.Series, tuple[int, ...]]:
    """The cells of an array in row-major order, missing where masked, and its shape."""
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given).reset_index(drop=True), (len(given),)
    try:
        array = np.ma.asarray(given) if isinstance(given, list | np.ma.MaskedArray) else np.asarray(given)
        if array.dtype.kind in "US" and not isinstance(given, np.ndarray):
            array = np.array(given, dtype=object)  # Keep NaN among text from becoming "nan".
        data = np.ma.getdata(array).ravel()
        flat = pd.Series(data.astype(data.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError):
        raise InputError(
            f"{option} is not a rectangular array. Pad the shorter rows with NaN, which means not surveyed."
        ) from None
    if np.ma.is_masked(array):
        flat = flat.mask(np.ma.getmaskarray(array).ravel())
    return flat, array.shape


def _labels(given: ArrayLike | None, axis: str, size: int) -> pd.Series:
    """The labels along one axis: 1, 2, 3, ... unless given."""
    if given is None:
        return pd.Series(np.arange(1, size + 1))
    option = "categories" if axis == "category" else f"{axis}s"
    flat, shape = _flatten(given, option)
    if shape != (size,):
        raise InputError(f"{option} has shape {shape}, but counts has {size} along its {axis} axis.")
    unusable = flat.isna() | (flat.map(str) if flat.dtype.kind in "OS" else flat).duplicated()
    if unusable.any():
        wrong = flat[unusable].iloc[0]
        raise InputError(f"{option} has a missing or duplicate label, {wrong}. Give each its own.")
    if axis != "site" and pd.api.types.infer_dtype(flat) == "string":
        return flat.astype(pd.CategoricalDtype(pd.Index(flat), ordered=True))  # The axis gives the order.
    return flat
