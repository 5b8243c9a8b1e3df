"""The `nmix` command."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.cli.main import main

FIT = ["fit", "counts.csv", "--abundance", "~ forest + habitat", "--detection", "~ wind"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nm.example_survey().to_frame().to_csv("counts.csv", index=False)


def test_json(example_fit, capsys):
    assert main([*FIT, "--json", "--total"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["status"] == "converged"
    assert_allclose([record["loglik"], record["aic"]], [example_fit.loglik, example_fit.aic])
    assert record["coef"]["abundance"] == pytest.approx(example_fit.coef["abundance"].to_dict())
    assert record["total"][0]["estimate"] == pytest.approx(example_fit.total()["estimate"].item())


def test_example_says_that_it_is_simulated(capsys):
    assert main(["example", "--write", "example.csv"]) == 0
    assert capsys.readouterr().out.startswith("Simulated data")
    assert_allclose(nm.read_survey("example.csv").counts, nm.example_survey().counts)


def test_result_files(example_fit):
    Path("new.csv").write_text("wind,note\n1,=1+1\n")
    files = ["--latent", "n.csv", "--predict", "detection=p.csv", "--newdata", "new.csv", "--simulate", "s.csv"]
    assert main([*FIT, *files, "--seed", "1"]) == 0
    assert_allclose(pd.read_csv("n.csv", index_col="site"), example_fit.latent())
    assert_allclose(pd.read_csv("p.csv").iloc[:, 2:], example_fit.predict("detection", {"wind": 1}))
    assert pd.read_csv("p.csv")["note"].item() == "'=1+1"
    assert_allclose(nm.read_survey("s.csv").counts, example_fit.simulate(seed=1).counts)


def test_a_warning_is_one_line_and_still_a_result(capsys):
    Path("ridge.csv").write_text("site,visit,count\na,1,0\na,2,2\nb,1,2\nb,2,0\n")
    assert main(["fit", "ridge.csv", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["status"] == "unbounded"
    assert err.startswith("nmix: warning: Abundance is unbounded")
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "COMMAND"),
        (["fit", "absent.csv"], "absent.csv"),
        (["fit", "counts.csv", "--abundance", "~ forrest"], "forest"),
        (["fit", "counts.csv", "--abundance", "~ wind"], "changes between visits"),
        (["fit", "counts.csv", "--mixture", "normal"], "mixture"),
        (["fit", "counts.csv", "--fixed", "detection"], "NAME=VALUE"),
        (["fit", "counts.csv", "--colour"], "--colour"),
        (["fit", "counts.csv", "--latent", "counts.csv"], "write over the input"),
        (["fit", "counts.csv", "--latent", "absent/n.csv"], "does not exist"),
    ],
)
def test_a_mistake_is_one_line(arguments, cause, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_the_process_exits_without_a_traceback():
    done = subprocess.run([sys.executable, "-m", "nmix_jax", "fit", "absent.csv"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
