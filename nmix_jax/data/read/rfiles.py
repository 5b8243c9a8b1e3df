"""Find the survey or the table in a file saved by R, with `saveRDS` or `save`."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from nmix_jax.data.read.opening import reading_as
from nmix_jax.data.read.robjects import RValue, parse_r
from nmix_jax.data.read.rsurveys import is_survey
from nmix_jax.data.tables.across import evident_counts
from nmix_jax.data.tables.source import ROW_NAMES
from nmix_jax.errors import InputError, unknown, warn


def read_r(
    data: bytes, name: str | None, encoding: str | None, file: str, expected: Collection[str]
) -> pd.DataFrame | RValue:
    """The data frame or survey called `name`, or the only likely one. `expected` has the columns that are sought."""
    with reading_as("an R data file", file):
        content = parse_r(data, encoding)
        objects = dict(content.items()) if content.is_list and not content.is_frame else {}
        if not (content.is_frame or is_survey(content)) or name in objects:
            content = _chosen(content, objects, name, file, expected)
        return to_pandas(content, file) if content.is_frame else content


def _chosen(
    content: RValue, objects: dict[str, RValue], name: str | None, file: str, expected: Collection[str]
) -> RValue:
    frames = [key for key, value in objects.items() if value.is_frame]
    surveys = [key for key, value in objects.items() if is_survey(value)]
    usable = [*frames, *surveys]
    if not usable:
        kinds = [kind for value in (content, *objects.values()) for kind in value.classes[:1]]
        fitted = any(kind.startswith("unmarkedFit") for kind in kinds)
        remedy = "save getData(fit) instead" if fitted else "convert the object with as.data.frame(x), and save that"
        found = f" but a {kinds[0]}" if len(kinds) == 1 else ""
        raise InputError(f"{file} holds no data frame, unmarkedFrame or list with counts y{found}. In R, {remedy}.")
    if name is not None:
        if name not in usable:
            raise unknown("data frame or survey", name, usable)
        return objects[name]
    counted = [key for key in frames if _has_counts(objects[key], expected)]
    if len(frames) == len(counted) == 1 and surveys:
        warn(f"{file} is read as its data frame {frames[0]!r}. For {surveys[0]!r}, pass table={surveys[0]!r}.")
        return objects[frames[0]]
    likely = usable if len(usable) == 1 or not surveys else [*counted, *surveys]
    if len(likely) > 1:
        raise InputError(f"{file} holds several tables: {', '.join(map(repr, usable))}. Choose one with table=.")
    return objects[likely[0]]


def _has_counts(frame: RValue, expected: Collection[str]) -> bool:
    names = [name.casefold() for name in frame.texts("names")]
    sought = set(expected) - {"site", "season", "visit", "category"}
    return bool({"y", *sought} & set(names)) or evident_counts(names) is not None


def to_pandas(frame: RValue, file: str) -> pd.DataFrame:
    """A matrix column becomes y.1, y.2, ..., as R prints it, and the points of an sf table become coordinates."""
    names = frame.texts("names")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{file} has two columns named {repeated[0]!r}. Rename or delete the duplicate.")
    columns = {ROW_NAMES: pd.Series(labels)} if (labels := frame.labels(0)) else {}
    for name, column in frame.items():
        if "sfc" in column.classes:
            columns |= _coordinates(name, column, names, file)
        elif not column.is_vector or len(column.shape) > 2:
            raise InputError(f"Column {name!r} of {file} is a list. In R, drop it or unnest it.")
        elif column.shape[1:] > (1,):
            columns |= {f"{name}.{at}": cells for at, cells in enumerate(column.columns(), 1)}
        else:
            columns[name] = column.cells()
    if len({len(cells) for cells in columns.values()}) > 1:
        raise ValueError("its columns differ in length")
    return pd.DataFrame(columns)


def _coordinates(name: str, geometry: RValue, taken: Collection[str], file: str) -> dict[str, pd.Series]:
    shapes = [shape for _, shape in geometry.items()]
    if not all("POINT" in shape.classes for shape in shapes):
        warn(f"Column {name!r} of {file} holds shapes, and is left out. For coordinates, apply st_centroid in R.")
        return {}
    system = dict(geometry.attributes["crs"].items()) if "crs" in geometry.attributes else {}
    in_degrees = "wkt" in system and str(system["wkt"].cells().iloc[0]).startswith(("GEOGCRS", "GEOGCS"))
    axes = ["longitude", "latitude"] if in_degrees else ["x", "y"]
    if set(axes) & set(taken):
        axes = [f"{name}_{axis}" for axis in axes]
    points = np.reshape([shape.raw.value[:2] for shape in shapes], (-1, 2)).astype(float)
    return {axis: pd.Series(values) for axis, values in zip(axes, points.T, strict=True)}
