"""Wide sheets, sightings and R objects on the command line give the clean table's fit."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.cli.main import main

FRAMES = str(Path(__file__).parents[1] / "data" / "read" / "fixtures" / "frames.RData")
FORMULAS = ["--abundance", "~ forest + habitat", "--detection", "~ wind"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NMIX_NO_CACHE", "1")


def test_sightings_with_their_visits(example_fit, capsys):
    table = nm.example_survey().to_frame().dropna(subset="count")
    table.loc[table.index.repeat(table["count"].astype(int)), ["site", "visit"]].to_csv("seen.csv", index=False)
    table.drop(columns="count").to_csv("made.csv", index=False)
    asked = ["--fitted", "fitted.csv", "--variance-inflation", "--json"]
    assert main(["fit", "seen.csv", "--visits", "made.csv", *FORMULAS, *asked]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert_allclose(printed["loglik"], example_fit.loglik)
    assert len(printed["variance_inflation"]) == len(example_fit.variance_inflation())
    written = pd.read_csv("fitted.csv")
    assert_allclose(written["count"] - written["residual"], example_fit.fitted().dropna())


def test_the_file_of_visits_is_never_written_over(capsys):
    Path("seen.csv").write_text("site,visit\na,1\n")
    Path("made.csv").write_text("site,visit\na,1\na,2\n")
    assert main(["fit", "seen.csv", "--visits", "made.csv", "--fitted", "made.csv"]) == 2
    assert "made.csv" in capsys.readouterr().err
    assert Path("made.csv").read_text() == "site,visit\na,1\na,2\n"


def test_seasons_across_the_columns():
    table = nm.read_survey(FRAMES, table="pcount_frame").to_frame()
    table.pivot(index="site", columns="visit", values="count").add_prefix("y").to_csv("wide.csv")
    main(["fit", "wide.csv", "--across", "season", "--model", "glmm", "--save", "fit.nmix"])
    survey = nm.load("fit.nmix").survey
    assert (list(survey.seasons), survey.to_frame()["count"].sum()) == ([1, 2, 3], table["count"].sum())


def test_a_frames_protocol_is_enforced(capsys):
    assert main(["fit", FRAMES, "--table", "double_frame"]) == 2
    assert "histories" in capsys.readouterr().err
    assert main(["fit", FRAMES, "--table", "double_frame", "--observation", "histories"]) == 0
