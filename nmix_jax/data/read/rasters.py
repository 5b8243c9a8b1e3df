"""Covariates from GeoTIFF files, as a table of cells."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.read.opening import load, reading_as
from nmix_jax.errors import InputError, warn
from nmix_jax.files import PathLike

MOST_CELLS = 10**8

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_raster(path: PathLike) -> bool:
    """Whether a file's name is a GeoTIFF's."""
    return Path(path).suffix.lower() in (".tif", ".tiff")


@contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    """A GeoTIFF as rasterio's dataset. It is opened from its bytes, so it cannot refer to any other file or address."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "GeoTIFF files need rasterio. Install nmix_jax with its extra: pip install '.[maps]'."
        ) from None
    location = Path(os.path.expanduser(path))
    data = load(location)
    if not data.startswith(_SIGNATURES):
        raise InputError(f"{location.name} is not a GeoTIFF file.")
    with reading_as("a GeoTIFF file", location.name), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.MemoryFile(data) as file, file.open(driver="GTiff") as raster:
            if raster.transform.is_identity and raster.crs is None:
                raise InputError(f"{location.name} does not say where its cells are. Save it as a GeoTIFF.")
            if raster.width * raster.height * raster.count > MOST_CELLS:
                raise InputError(f"{location.name} has over {MOST_CELLS:,} values. Use larger cells, or split it.")
            yield raster


def read_raster(files: PathLike | Sequence[PathLike] | Mapping[str, PathLike]) -> pd.DataFrame:
    """Read covariates from GeoTIFF files, for `predict`, `total` and maps. It needs the extra `maps`.

    Args:
        files: One file or several on the same grid. A band is named by its description, or else after its file.
            A mapping names files of one band each.

    Returns:
        A row for each cell that has data in any band: `x` and `y`, its centre in the file's projection, and a column
        for each band, with NaN for no data. The index is the cell's number, by which `write_raster` puts it back.
    """
    listed = [files] if isinstance(files, str | os.PathLike) else files
    named = list(listed.items()) if isinstance(listed, Mapping) else [(None, path) for path in listed]
    if not named:
        raise InputError("read_raster needs at least one file.")
    bands: dict[str, np.ndarray] = {}
    grid = None
    for name, path in named:
        with opened(path) as raster:
            grid = grid or (raster.shape, raster.transform, raster.crs)
            if raster.shape != grid[0] or not raster.transform.almost_equals(grid[1]) or raster.crs != grid[2]:
                raise InputError(
                    f"{Path(path).name} and {Path(named[0][1]).name} are on different grids. Resample one."
                )
            for band, label in enumerate(_band_names(raster, name, Path(path))):
                if label in (*bands, "x", "y"):
                    raise InputError(
                        f"Two columns would be named {label!r}. Name each file, as in {{'elev': 'a.tif'}}."
                    )
                values = raster.read(band + 1, masked=True).astype(np.float64).filled(np.nan).ravel()
                bands[label] = values * raster.scales[band] + raster.offsets[band]
    assert grid is not None
    (height, width), transform, crs = grid
    if crs is not None and crs.is_geographic:
        warn(f"{Path(named[0][1]).name} is in degrees, so its cells differ in area. Project it before adding them up.")
    cells = np.flatnonzero(np.any([~np.isnan(values) for values in bands.values()], 0))
    x, y = np.reshape(transform[:6], (2, 3)) @ [cells % width + 0.5, cells // width + 0.5, np.ones(len(cells))]
    columns = {"x": x, "y": y, **{name: values[cells] for name, values in bands.items()}}
    return pd.DataFrame(columns, pd.Index(cells, name=index_name(height, width)))


def index_name(height: int, width: int) -> str:
    """It tells which grid the cells are numbered in, and any prediction keeps it."""
    return f"cell of {height} by {width}"


def _band_names(raster: Any, name: str | None, path: Path) -> list[str]:
    if name is not None and raster.count > 1:
        raise InputError(f"{path.name} has {raster.count} bands, so it cannot be the one covariate {name!r}.")
    if name is not None:
        return [name]
    stem = [path.stem] if raster.count == 1 else [f"{path.stem}_{band}" for band in raster.indexes]
    return [described or default for described, default in zip(raster.descriptions, stem, strict=True)]
