"""GeoTIFF files, maps of a grid, and the command's options for a region."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.analysis.compare.spatial_folds import spatial_folds
from nmix_jax.cli.main import main

FOREST = np.array([[30, 40, -1], [50, 60, 70]], np.int16)
PLACE = {"crs": "EPSG:2056", "transform": rasterio.Affine(100, 0, 2000, 0, -100, 1000)}


def write(path, values=FOREST, **place):
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, dtype=values.dtype, nodata=-1, **PLACE | place
    ) as out:
        out.write(values, 1)
        out.scales = (0.01,)
    return path


@pytest.fixture(scope="module")
def fit():
    table = nm.example_survey().to_frame()
    site = pd.factorize(table["site"])[0]
    return nm.fit(nm.Closed("~ forest"), nm.Survey.from_long(table.assign(x=2000 + 2 * site, y=800 + site % 20 * 10)))


def test_predictions_go_back_onto_the_grid(fit, tmp_path):
    grid = nm.read_raster(write(tmp_path / "forest.tif"))
    assert_allclose(grid.loc[[0, 5]], [[2050, 950, 0.3], [2250, 850, 0.7]])
    for _ in range(2):
        nm.write_raster(fit.predict("abundance", grid), tmp_path / "map.tif", tmp_path / "forest.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert (raster.crs, raster.transform) == tuple(PLACE.values())
        assert raster.descriptions == ("estimate", "se", "lower", "upper")
        band = raster.read(1, masked=True)
    assert (band.mask == (FOREST < 0)).all()
    assert_allclose(
        band.compressed(), np.exp(fit.coef.iloc[0] + fit.coef.iloc[1] * FOREST[FOREST > 0] / 100), rtol=1e-6
    )
    with pytest.raises(nm.InputError, match="Will not write over"):
        nm.write_raster(grid, tmp_path / "forest.tif", tmp_path / "forest.tif")
    with pytest.raises(nm.InputError, match="index that read_raster gave"):
        nm.write_raster(grid.reset_index(drop=True), tmp_path / "other.tif", tmp_path / "forest.tif")


def test_files_that_do_not_make_one_grid_are_refused(tmp_path):
    forest = write(tmp_path / "forest.tif")
    (tmp_path / "link.tif").write_text("<VRTDataset rasterXSize='1' rasterYSize='1'/>")
    (tmp_path / "cut.tif").write_bytes(forest.read_bytes()[:40])
    cases = {
        "different grids": [forest, write(tmp_path / "elev.tif", crs="EPSG:3035")],
        "Two columns": [forest, forest],
        "not a GeoTIFF": tmp_path / "link.tif",
        "cannot be read": tmp_path / "cut.tif",
    }
    for message, files in cases.items():
        with pytest.raises(nm.InputError, match=message):
            nm.read_raster(files)
    assert nm.read_raster({"a": forest, "b": write(tmp_path / "b.tif", FOREST[::-1])}).isna().sum().tolist() == [
        0,
        0,
        1,
        1,
    ]


@pytest.mark.parametrize("jitter", [0, 20])
def test_a_map_shows_the_predictions_and_the_sites(fit, tmp_path, jitter):
    grid = nm.read_raster(write(tmp_path / "forest.tif"))
    grid["x"] += jitter * np.random.default_rng(1).random(5)
    predicted = fit.predict("abundance", grid)
    ax = nm.plot.grid_map(fit, grid, show="cv", ax=Figure().subplots())
    drawn = ax.collections[0].get_array() if jitter else ax.images[0].get_array()[::-1].compressed()
    assert_allclose(drawn, predicted["se"] / predicted["estimate"])
    assert len(ax.collections[-1].get_offsets()) == 150


def test_the_command_gives_a_total_a_raster_a_picture_and_a_report(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nm.save(fit, "fit.nmix")
    grid = nm.read_raster({"forest": write("cover.tif")})
    words = [
        "show",
        "fit.nmix",
        "--grid",
        "forest=cover.tif",
        "--predict",
        "abundance=out.tif",
        "--map",
        "map.png",
        "--json",
    ]
    assert main(words) == 0
    printed = json.loads(capsys.readouterr().out)["regional_total"][0]
    assert printed["se"] == pytest.approx(fit.total(grid)["se"].item())
    assert nm.read_raster("out.tif")["estimate"].sum() == pytest.approx(printed["estimate"], rel=1e-6)
    assert main(words) == 0
    assert main([*words, "--latent", "cover.tif"]) == 2
    assert main(["report", "fit.nmix", "page.html", "--grid", "forest=cover.tif", "--replicates", "0"]) == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(words in page for words in ("The whole region", "All cells", "Uncertainty. The standard error"))


def test_spatial_folds_keep_neighbours_together():
    points = np.array(list(np.ndindex(12, 4)))
    survey = nm.Survey.from_arrays(np.ones((48, 2)), site_covariates={"x": points[:, 0], "y": points[:, 1]})
    design = nm.Closed().design(survey)
    rng = np.random.default_rng(1)
    regions = spatial_folds(design, 3, ("x", "y"), None, rng)
    assert pd.Series(regions).groupby(points[:, 0] // 4).nunique().tolist() == [1, 1, 1]
    blocks = spatial_folds(design, 3, ("x", "y"), 2, rng)
    assert (pd.Series(blocks).groupby(list((points // 2).T)).nunique() == 1).all()
    assert np.bincount(regions).tolist() == np.bincount(blocks).tolist() == [16] * 3
