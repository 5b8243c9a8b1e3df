"""`--grid` and what goes with it: a region's total, maps, and GeoTIFF files."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from nmix_jax.cli.commands.survey_options import assignments, newdata_from
from nmix_jax.data.read.rasters import is_raster, read_raster
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.files import replacing
from nmix_jax.output.kinds import OutputKind
from nmix_jax.output.plot.regions import draw_grid

MAP = OutputKind("an earlier map", lambda path: b"Software\0nmix_jax" in path.read_bytes()[:2000])


def grid_files(arguments: argparse.Namespace) -> dict[str, str] | list[str]:
    """Those of `--grid`, by name if each was given as NAME=FILE."""
    given = arguments.grid or []
    if given and all("=" in item and not Path(item).expanduser().exists() for item in given):
        return dict(assignments("--grid", given))
    return list(given)


def grid_paths(arguments: argparse.Namespace) -> list[str]:
    files = grid_files(arguments) if "grid" in arguments else []
    return list(files.values() if isinstance(files, dict) else files)


def grid_from(arguments: argparse.Namespace, survey: Survey) -> pd.DataFrame | None:
    """The region's cells. They are read once, and kept with the arguments."""
    if "cells" not in arguments:
        paths = grid_paths(arguments)
        if paths and all(map(is_raster, paths)):
            arguments.cells = read_raster(grid_files(arguments))  # type: ignore[arg-type]
        elif len(paths) > 1:
            raise InputError("--grid takes one table, or any number of GeoTIFF files.")
        else:
            table = newdata_from(arguments, next(iter(paths), None), survey)
            arguments.cells = None if table is None else table.dropna(how="all")
    return arguments.cells  # type: ignore[no-any-return]


def area_from(arguments: argparse.Namespace) -> str | float | None:
    try:
        return None if arguments.area is None else float(arguments.area)
    except ValueError:
        return str(arguments.area)


def map_coordinates(arguments: argparse.Namespace) -> list[str]:
    return arguments.grid_coordinates or ["x", "y"]


def write_map(arguments: argparse.Namespace, result: Any, cells: pd.DataFrame) -> None:
    """The estimate and its uncertainty, side by side."""
    from matplotlib.figure import Figure

    parameter = "abundance" if arguments.area is None else "density"
    table = result.predict(parameter, cells)
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    for ax, show in zip(figure.subplots(1, 2), ("estimate", "cv"), strict=True):
        draw_grid(result, cells, table, parameter, show, map_coordinates(arguments), ax)
    with replacing(arguments.map) as temporary:
        figure.savefig(temporary, format="png", dpi=150, bbox_inches="tight", metadata={"Software": "nmix_jax"})
