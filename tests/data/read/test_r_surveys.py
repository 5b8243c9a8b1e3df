"""unmarkedFrames, lists and sf tables. fixtures/make_frames.R writes them, and prints unmarked 1.5.1's answers."""

import lzma
import struct
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import nmix_jax as nm

FRAMES = Path(__file__).parent / "fixtures" / "frames.RData"
LINES = nm.Distance([0, 20, 40], "line", length="tlength")


def read(name, **options):
    return nm.read_survey(FRAMES, table=name, **options)


def test_margins_and_times_agree_with_unmarked():
    """The answers are those that fixtures/make_responses.R prints."""
    margins, times = (nm.read_survey(FRAMES.with_name("responses.RData"), table=name) for name in ("margins", "times"))
    fit = nm.fit(
        nm.Closed("~ elev", removal="~ noise", observation=nm.DistanceRemoval([0, 25, 50, 75], [2, 3])), margins
    )
    assert fit.loglik == pytest.approx(-179.976654, abs=1e-5)
    assert_allclose(fit.coef, [3.03347, 0.07115, 3.35727, -0.76155, -0.05860], atol=1e-4)
    fit = nm.fit(nm.Closed("~ elev", observation=nm.TimeToDetection()), times)
    assert fit.loglik == pytest.approx(-129.934869, abs=1e-5)
    assert_allclose(fit.coef, [0.57388, 0.41610, -1.64890], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "model", "loglik", "coef"),
    [
        (
            "open_frame",
            nm.Open("~ elev", "~ wind", recruitment="~ rain"),
            -354.797313,
            [1.76984, 0.01545, 1.10158, 0.13456, 0.31425, 0.97975, -0.16061],
        ),
        (
            "double_frame",
            nm.Closed("~ elev", "~ x1", observation="histories"),
            -128.083865,
            [1.65288, -0.13349, 0.04841, -0.00817],
        ),
        ("line_frame", nm.Closed("~ cover", observation=LINES), -95.6216263, [1.85565, -1.00644, 3.36599]),
    ],
)
def test_fits_agree_with_unmarked(name, model, loglik, coef):
    fit = nm.fit(model, read(name))
    assert_allclose(fit.loglik, loglik, atol=1e-5)
    assert_allclose(fit.coef, coef, atol=2e-3)


def test_fitted_values_and_variance_inflation_agree_with_unmarked():
    fit = nm.fit(nm.Closed("~ elev + cover", "~ wind + who"), read("pcount_frame"))
    found = [part.loc["p30"] for part in (fit.fitted(), fit.residuals(), fit.cell_probabilities())]
    assert_allclose(
        found,
        [[1.788843, 1.789271, 1.939231], [0.2111569, 4.2107286, 1.0607689], [0.4383709, 0.4384758, 0.4752247]],
        atol=1e-4,
    )
    assert_allclose(fit.variance_inflation()["abundance"], [1.020069, 1.020069], atol=1e-4)


def test_lists_hold_the_same_survey_as_the_frame():
    frame = read("pcount_frame").to_frame()
    assert frame.loc[frame["count"].isna(), ["site", "visit"]].to_numpy().tolist() == [["p29", 3]]
    assert frame["cover"].cat.categories.tolist() == ["wood", "field"]
    assert_frame_equal(read("parts").to_frame(), frame, check_dtype=False, check_categorical=False)
    other = read("sp_list").to_frame()
    assert_frame_equal(other[["site", "count", "elev", "wind"]], frame[["site", "count", "elev", "wind"]])
    assert other.loc[0, ["x", "y", "offset"]].tolist() == [30, 1, 2]


def test_one_of_several_species():
    assert read("sp_species", count="jay").counts[:3].tolist() == [2, 10, 18]
    every = read("sp_species")
    assert list(every.species) == ["wren", "jay"]
    np.testing.assert_array_equal(every.counts[every.species_index == 1], read("sp_species", count="jay").counts)
    assert read("sp_one_visit", count="jay").counts.tolist() == [4, 5, 6]


def test_times_with_no_zone_are_told_to_be_in_utc():
    with pytest.warns(nm.FitWarning, match="UTC"):
        assert str(read("in_no_zone").to_frame()["start"][0]) == "1970-01-01 01:30:00"


def test_a_period_drives_every_step_until_the_next():
    site = read("open_frame").to_frame().query("site == 1")
    assert site.dropna(subset="count")["season"].tolist() == [1, 1, 4, 4, 5, 5]
    assert site.groupby("season")["rain"].first().duplicated().tolist() == [False, True, True, False, False]


def test_passes_and_bands_within_seasons():
    passes = read("removal_frame").to_frame()
    assert passes[["season", "visit"]][:4].to_numpy().tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    assert_array_equal(passes.groupby(["site", "season"])[["rain", "wind"]].nunique().max(), [1, 2])
    bands = read("point_frame")
    assert bands.to_frame()[["season", "category"]][:4].to_numpy().tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    assert "distance bands with breaks at 0, 0.05, 0.1 km, from points (unmarkedFrameGDS)" in repr(bands)


def test_a_covariate_never_takes_the_part_of_a_key():
    with pytest.warns(nm.FitWarning, match="_original") as caught:
        survey = read("presence_frame")
    assert (len(caught), len(survey.sites), len(survey.seasons)) == (2, 30, 1)


@pytest.mark.parametrize(
    ("name", "observation", "message"),
    [
        ("pcount_frame", "removal", "observation='binomial'"),
        ("removal_frame", "binomial", "observation='removal'"),
        ("line_frame", "binomial", r"Distance\(breaks=\[0, 20, 40\], transect='line', length='tlength', units='m'\)"),
        ("line_frame", nm.Distance([0, 25, 40], "line"), "model has breaks at 0, 25, 40 m"),
        ("line_frame", nm.Distance([0, 20, 40]), "model has points"),
        ("line_frame", nm.Distance([0, 20, 40], "line", length=100), "other lengths"),
        ("line_frame", nm.Distance([0, 0.02, 0.04], "line", length="tlength", units="km"), "other lengths"),
        ("point_frame", nm.Distance([0, 0.05, 0.1]), "model has breaks at 0, 0.05, 0.1 m"),
        ("sp_distance", nm.Distance([0, 20, 50]), "model has breaks"),
        ("unnamed_frame", "histories", "name them so"),
    ],
)
def test_a_model_that_contradicts_the_frame_is_refused(name, observation, message):
    with pytest.raises(nm.InputError, match=message):
        nm.Closed(observation=observation).design(read(name))


@pytest.mark.parametrize(
    ("name", "model", "doubt"),
    [
        ("point_frame", nm.TemporaryEmigration(observation=nm.Distance([0, 50, 100])), ""),
        ("sp_distance", nm.Closed(observation=nm.Distance([0, 25, 50])), ""),
        ("sp_list", nm.Closed("~ offset(log(offset))"), ""),
        ("sp_distance", nm.Closed(observation=nm.Distance([0, 0.025, 0.05])), "units='km'"),
        ("sp_list", nm.Closed(), "Add offset(log(offset))"),
        ("line_frame", nm.Closed(observation=nm.Distance([0, 20, 40], "line")), "length='tlength'"),
        ("history_frame", nm.Closed(observation="histories"), "R function 'own'"),
    ],
)
def test_what_a_model_leaves_out_is_told(name, model, doubt):
    assert [doubt in found for found in model.survey_doubts(model.design(read(name)))] == [True] * bool(doubt)


def test_a_saved_fit_keeps_the_method(tmp_path):
    fit = nm.fit(nm.Closed("~ cover", observation=LINES), read("line_frame"))
    nm.save(fit, tmp_path / "fit.nmix")
    loaded = nm.load(tmp_path / "fit.nmix")
    assert loaded.survey.method == fit.survey.method
    assert "from lines, lengths in 'tlength'" in str(loaded)


def test_sf_points_become_coordinates():
    assert read("in_degrees").to_frame()[["longitude", "latitude"]].to_numpy().tolist() == [[7.5, 46], [8, 47.25]]
    assert read("in_metres").covariates == ("x", "y")
    with pytest.warns(nm.FitWarning, match="st_centroid"):
        assert read("areas").covariates == ()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (None, {}, "Choose one with table="),
        ("own", {}, "Unknown data frame or survey"),
        ("foreign_frame", {}, "unmarkedFrameOccuMulti, which is for a model"),
        ("broken_frame", {}, "has 89 values, but needs 3 for each of the 30"),
        ("sp_species", {"species": ["wren", "joy"]}, "Unknown species 'joy'"),
        ("pcount_frame", {"season": "elev"}, "season= does not apply"),
        ("pcount_frame", {"site": "cover"}, "its own label"),
        ("line_frame", {"breaks": [0, 1, 2]}, "breaks= contradicts"),
    ],
)
def test_mistakes_are_refused(name, options, message):
    with pytest.raises(nm.InputError, match=message):
        read(name, **options)


def test_a_cut_file_is_refused(tmp_path):
    data = lzma.decompress(FRAMES.read_bytes())
    for length in np.linspace(20, len(data) - 1, 8, dtype=int):
        (tmp_path / "cut").write_bytes(data[:length])
        with pytest.raises(nm.InputError, match="cannot be read"):
            nm.read_survey(tmp_path / "cut", table="pcount_frame")


def test_a_sequence_of_billions_is_not_expanded(tmp_path):
    data = lzma.decompress(FRAMES.read_bytes())
    state = struct.pack(">3d", 2, 3, 1)  # That of the column 3:4.
    assert state in data
    (tmp_path / "huge").write_bytes(data.replace(state, struct.pack(">3d", 2e9, 3, 1)))
    with pytest.raises(nm.InputError, match="sequences hold over"):
        nm.read_survey(tmp_path / "huge")
