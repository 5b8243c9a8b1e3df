"""Predictions as a GeoTIFF file."""

from pathlib import Path

import numpy as np
import pandas as pd

from nmix_jax.data.read.rasters import index_name, opened
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, replacing
from nmix_jax.output.kinds import OutputKind, check_replaceable

_SOFTWARE = "nmix_jax"


def _is_ours(path: Path) -> bool:
    with opened(path) as raster:
        return bool(raster.tags().get("TIFFTAG_SOFTWARE") == _SOFTWARE)


RASTER = OutputKind("a map that nmix_jax wrote", _is_ours)


def write_raster(table: pd.DataFrame | pd.Series, path: PathLike, like: PathLike) -> None:
    """Write each column of a table as a band of a GeoTIFF file. It needs the extra `maps`.

    Args:
        table: Numbers with the index that `read_raster` gave, as `predict` keeps it. Other cells have no data.
        path: The file. Only one that this function wrote is replaced.
        like: The GeoTIFF whose grid and projection it takes.
    """
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    with opened(like) as raster:
        grid = {"height": raster.height, "width": raster.width, "transform": raster.transform, "crs": raster.crs}
    size = grid["height"] * grid["width"]
    index = frame.index if isinstance(frame, pd.DataFrame) else pd.Index([])
    if (
        index.names != [index_name(grid["height"], grid["width"])]
        or index.dtype.kind != "i"
        or not index.is_unique
        or not ((index >= 0) & (index < size)).all()
    ):
        raise InputError("table needs one row for each cell, with the index that read_raster gave for that grid.")
    if text := [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]:
        raise InputError(f"A band holds numbers, and column {text[0]!r} does not.")
    check_replaceable(path, RASTER)
    bands = np.full((frame.shape[1], size), np.nan, np.float32)
    with np.errstate(over="ignore"):
        bands[:, index] = frame.to_numpy(float, na_value=np.nan).T

    import rasterio

    with replacing(path) as temporary, rasterio.MemoryFile() as file:
        with file.open(
            driver="GTiff", count=len(bands), dtype="float32", nodata=np.nan, compress="deflate", **grid
        ) as out:
            out.write(bands.reshape(-1, grid["height"], grid["width"]))
            out.descriptions = tuple(map(str, frame.columns))
            out.update_tags(TIFFTAG_SOFTWARE=_SOFTWARE)
        temporary.write_bytes(file.read())
