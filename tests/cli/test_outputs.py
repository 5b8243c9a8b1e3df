"""A command replaces its own earlier output, and nothing else."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.cli.main import main

MODEL = ["counts.csv", "--abundance", "~ forest + habitat", "--detection", "~ wind"]
FIELD_DATA = "site,visit,count\nmarsh,1,3\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, example_fit):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NMIX_NO_CACHE", "1")
    nm.example_survey().to_frame().astype({"count": "Int64"}).to_csv("counts.csv", index=False)
    nm.save(example_fit, "fit.nmix")


def run(words, path):
    return main([part for word in words.split() for part in (MODEL if word == "MODEL" else [word.format(path)])])


@pytest.mark.parametrize(
    "words",
    [
        "example --write {}",
        *(f"fit MODEL {flag}" for flag in ("--save {}", "--report {}", "--latent {}", "--simulate {}")),
        *(f"sample MODEL {flag}" for flag in ("--output {}", "--save {}", "--predict abundance={}")),
        "show fit.nmix --predict abundance={}",
        "report fit.nmix {}",
        "compare fit.nmix --average abundance={}",
        "select MODEL --candidates abundance=elev --save {}",
        "nmixture-vs-glmm MODEL --save {}",
        "check MODEL --residuals marginal={}",
        "bootstrap MODEL --write {}",
        "power MODEL --write {}",
        "fit-many MODEL --columns count --write {}",
    ],
)
def test_field_data_are_spared(words, capsys):
    Path("field.csv").write_text(FIELD_DATA)
    assert run(words, "field.csv") == 2
    assert "Will not write over field.csv" in capsys.readouterr().err
    assert Path("field.csv").read_text() == FIELD_DATA


@pytest.mark.parametrize(
    ("words", "path"),
    [
        ("example --write {}", "out.xlsx"),
        ("show fit.nmix --latent {}", "out.tsv"),
        ("show fit.nmix --predict detection={}", "out.xlsx"),
        ("show fit.nmix --simulate {}", "out.csv"),
        ("fit MODEL --save {}", "out"),
        ("report fit.nmix {} --replicates 0", "out.html"),
        ("check MODEL --replicates 19 --residuals marginal={}", "out.csv"),
        ("bootstrap MODEL --replicates 3 --write {}", "out.csv"),
        ("power MODEL --replicates 3 --write {}", "out.csv"),
        ("fit-many MODEL --columns count --write {}", "out.csv"),
    ],
)
def test_a_command_can_be_run_again_but_no_other_takes_its_file(words, path):
    Path(path).touch()
    assert [run(words, path), run(words, path)] == [0, 0]
    other = "--predict abundance={}" if "--latent" in words else "--latent {}"
    assert run(f"show fit.nmix {other}", path) == 2


def test_a_simulation_spares_the_survey_that_was_fitted():
    assert run("show fit.nmix --simulate {}", "counts.csv") == 2
    corrected = pd.read_csv("counts.csv", dtype=str)
    corrected.loc[0, "count"] = "12"
    corrected.to_csv("counts.csv", index=False)
    assert run("show fit.nmix --simulate {}", "counts.csv") == 2
    assert run("example --write {}", "counts.csv") == 2


@pytest.mark.parametrize("write", [nm.save, nm.report])
def test_python_spares_field_data_too(example_fit, write):
    with pytest.raises(nm.InputError, match="Will not write over"):
        write(example_fit, "counts.csv")


@pytest.mark.parametrize("words", ["show fit.nmix --predict abundance={}", "compare fit.nmix --average abundance={}"])
def test_empty_map_cells_keep_their_rows(example_fit, words):
    Path("grid.csv").write_text("site,forest,habitat\n1,0,wet\n,,\n3,1,dry\n,,\n")
    assert run(f"{words} --newdata grid.csv", "map.csv") == 0
    written = pd.read_csv("map.csv")
    assert written.isna().all(axis=1).tolist() == [False, True, False, True]
    expected = example_fit.predict("abundance", {"forest": [0, 1], "habitat": ["wet", "dry"]})
    assert_allclose(written["estimate"].dropna(), expected["estimate"])
