"""The `nmix` command."""

import json
import subprocess
import sys
from pathlib import Path

import arviz
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.cli.commands.results import write_predictions
from nmix_jax.cli.main import main
from tests import direct_open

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
    assert pd.read_csv("example.csv")["count"].dtype.kind == "i"


def test_result_files(example_fit):
    Path("new.csv").write_text("wind,note\n1,=1+1\n")
    files = ["--latent", "n.csv", "--predict", "detection=p.csv", "--newdata", "new.csv", "--simulate", "s.csv"]
    assert main([*FIT, *files, "--seed", "1"]) == 0
    assert_allclose(pd.read_csv("n.csv", index_col="site"), example_fit.latent())
    assert_allclose(pd.read_csv("p.csv").iloc[:, 2:], example_fit.predict("detection", {"wind": 1}))
    assert pd.read_csv("p.csv")["note"].item() == "'=1+1"
    assert_allclose(nm.read_survey("s.csv").counts, example_fit.simulate(seed=1).counts)


def test_the_surveys_flags_settle_doubts_about_new_data(example_fit):
    nm.save(example_fit, "fit.nmix")
    words = ["show", "fit.nmix", "--predict", "detection=p.csv", "--newdata", "new.csv", "--decimal", ","]
    for text in ("id;wind\n007;1,250\n008;-999\n", "id,wind\n007,1.250\n008,-999\n"):
        Path("new.csv").write_text(text)
        assert main([*words, "--missing", "-999"]) == 0
        table = pd.read_csv("p.csv", dtype={"id": str}, index_col="id")
        assert table["wind"].dropna().to_dict() == {"007": 1.25}


def test_predictions_for_each_state_stand_beside_their_row():
    index = pd.MultiIndex.from_product([[0, 1], ["well", "ill"]], names=[None, "state"])
    write_predictions(pd.DataFrame({"estimate": [1, 2, 3, 4]}, index), pd.DataFrame({"x": [7, 8]}), "p.csv")
    assert Path("p.csv").read_text().split() == ["x,state,estimate", "7,well,1", "7,ill,2", "8,well,3", "8,ill,4"]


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
        (["fit", "counts.csv", "--latent", "n.csv", "--predict", "abundance=./n.csv"], "same file"),
        (["fit", "counts.csv", "--fixed", "zero-inflation=0.1", "--fixed", "zero_inflation=0.2"], "twice"),
        (["fit", "counts.csv", "--counts", "elev", "--visit", "visit"], "On the command line: --count, --visit,"),
        (["power", "counts.csv", "--planned", "--season", "year"], "Unknown season column 'year'"),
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


def test_an_open_model_with_all_its_results(tmp_path, capsys):
    truth = {"abundance": 1.5, "recruitment": 0.5, "survival": 0.8, "detection": 0.5}
    survey, path = nm.simulate(nm.Open(), direct_open.design(60, 5, 2), truth, seed=4), tmp_path / "counts.csv"
    survey.to_frame().to_csv(path, index=False)
    wanted = ["--total", "--growth-rates", "--forecast", "2", "--closure-test", "--seed", "1", "--json"]
    assert main(["fit", str(path), "--dynamics", "constant", *wanted, "--save", str(tmp_path / "fit.nmix")]) == 0
    printed, fit = json.loads(capsys.readouterr().out), nm.load(tmp_path / "fit.nmix")
    assert printed["loglik"] == fit.loglik == pytest.approx(nm.fit(nm.Open(), survey).loglik)
    assert [row["season"] for row in printed["forecast"]] == [6, 7]
    assert (len(printed["total"]), len(printed["growth_rates"])) == (5, 4)
    assert printed["closure_test"]["p_value"] < 1e-6


def test_sample_takes_priors_and_writes_netcdf(tmp_path, capsys):
    path, output = tmp_path / "counts.csv", tmp_path / "draws.nc"
    nm.example_survey().select_sites(range(30)).to_frame().to_csv(path, index=False)
    options = ["--prior", "detection[(Intercept)]=Normal(0.3, 0.01)", "--chains", "1", "--seed", "1", "--json"]
    assert main(["sample", str(path), *options, "--output", str(output)]) == 0
    printed, draws = json.loads(capsys.readouterr().out), arviz.from_netcdf(output)["posterior"]["detection"]
    assert (
        printed["coef"]["detection"]["(Intercept)"]
        == pytest.approx(float(draws.mean()))
        == pytest.approx(0.3, abs=0.01)
    )
    assert main(["sample", str(path), "--prior", "detection=Normal(0, -1)", "--output", str(output)]) == 2
    assert "not a valid Normal" in capsys.readouterr().err
