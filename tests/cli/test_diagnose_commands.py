import json

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.analysis.intervals.bootstrap import bootstrap
from nmix_jax.analysis.intervals.profile_intervals import profile_intervals
from nmix_jax.cli import main
from tests.by_hand import counts, fitted


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command on counts.csv, and gives its output: parsed, with --json."""
    frame = nm.Survey.from_arrays(counts(1)).to_frame()
    frame.assign(wren=counts(2).ravel(), jay=-1).to_csv(tmp_path / "counts.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NMIX_NO_CACHE", "1")

    def run(words, status=0):
        command, *rest = words.split()
        assert main.main([command, "counts.csv", *rest]) == status
        output = capsys.readouterr()
        return output.err if status else json.loads(output.out) if "--json" in rest else output.out

    return run


def test_diagnose(run):
    record = run("diagnose --json")
    assert (record["severity"], len(record["findings"])) == ("ok", 8)
    assert run("diagnose").startswith(record["verdict"])
    assert "--bounds needs a number" in run("diagnose --bounds many", 2)


def test_profile(run):
    [row] = run("profile --parameters detection --level 0.9 --json")["intervals"]
    assert row["upper"] == pytest.approx(profile_intervals(fitted(counts(1)), level=0.9)["upper"].iloc[1])
    assert "90% profile intervals" in run("profile --level 0.9")


def test_bootstrap(run):
    record = run("bootstrap --replicates 20 --seed 1 --total --write out.csv --json")
    fit = fitted(counts(1))
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0), bootstrap(fit, 20, seed=1).coef)
    assert record["replicates"] == {"converged": 20}
    assert record["total"][0]["estimate"] == pytest.approx(fit.total()["estimate"].item())
    assert "Bootstrap over sites, 3 replicates" in run("bootstrap --replicates 3 --method sites --seed 1")
    assert "Will not write over" in run("bootstrap --checkpoint counts.csv", 2)


def test_power(run, tmp_path):
    rows = run("power --sites 20,40 --replicates 5 --seed 1 --json")["power"]
    assert [(row["sites"], row["visits"]) for row in rows] == [(20, 3), (20, 3), (40, 3), (40, 3)]
    (tmp_path / "counts.csv").write_text("plot,visit\nA,1\nA,2\n")
    run("power --planned --site plot --sites 30 --coef abundance=1 --coef detection=0 --replicates 5 --write p.csv")
    assert pd.read_csv("p.csv")[["sites", "visits", "truth"]].to_numpy().tolist() == [[30, 2, 1], [30, 2, 0]]


def test_fit_many_reports_a_bad_column_and_fits_the_rest(run, tmp_path):
    (tmp_path / "counts.csv").write_text((tmp_path / "counts.csv").read_text().replace(",-1", ",many", 1))
    fits = run("fit-many --columns jay,wren,count --write all.csv --json")["fits"]
    assert [fit["status"] for fit in fits.values()] == ["failed", "converged", "converged"]
    assert fits["wren"]["loglik"] == pytest.approx(fitted(counts(2)).loglik)
    assert pd.read_csv("all.csv")["column"].tolist() == ["wren", "wren", "count", "count"]
    assert "jay: " in run("fit-many --columns jay,wren")
