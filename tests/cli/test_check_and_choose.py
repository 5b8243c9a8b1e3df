"""`nmix check`, `nmix compare` and `nmix select`."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.analysis.goodness_of_fit.assess import goodness_of_fit
from nmix_jax.cli import main
from nmix_jax.output.storage import save


@pytest.fixture
def nmix(tmp_path, monkeypatch, capsys):
    """Run a command beside the example survey, and return its exit status and what it printed."""
    monkeypatch.chdir(tmp_path)
    nm.example_survey().to_frame().to_csv(tmp_path / "birds.csv", index=False)
    return lambda line: (main.main(line.split()), "".join(capsys.readouterr()))


def test_check(nmix, example_fit):
    model = "birds.csv --abundance forest+habitat --detection wind"
    status, text = nmix(
        f"check {model} --replicates 19 --seed 1 --coordinates elev,forest --residuals site_sum=r.csv --json"
    )
    expected = goodness_of_fit(example_fit, replicates=19, coordinates=("elev", "forest"), seed=1)
    assert (status, json.loads(text)["verdict"]) == (0, expected.verdict)
    assert_allclose(pd.read_csv("r.csv", index_col="site")["residual"], expected.residuals["site_sum"])
    assert "Will not write over" in nmix(f"check {model} --residuals marginal=birds.csv")[1]


def test_select_then_compare(nmix, example_fit):
    status, text = nmix("select birds.csv --abundance forest --candidates detection=wind --save small.nmix --json")
    assert (status, json.loads(text)["formulas"]["detection"]) == (0, "~ wind")
    save(example_fit, "large.nmix")
    line = "compare small.nmix large.nmix --test --folds 2 --seed 1 --average abundance=mean.csv"
    record = json.loads(nmix(f"{line} --json")[1])
    assert [row["model"] for row in record["ranking"]] == ["large.nmix", "small.nmix"]
    assert record["test"]["statistic"] == pytest.approx(2 * (example_fit.loglik - json.loads(text)["loglik"]))
    assert pd.read_csv("mean.csv").columns.tolist() == ["site", "estimate", "se", "lower", "upper"]
    assert "Cross validation" in nmix(line)[1]
    assert nmix("compare small.nmix --test")[0] == 2
    assert "Will not write over" in nmix("compare small.nmix --average abundance=small.nmix")[1]


def test_n_mixtures_against_glmms(nmix):
    status, text = nmix("nmixture-vs-glmm birds.csv --abundance forest --detection wind --replicates 0 --json")
    record = json.loads(text)
    assert (status, record["ranking"][0]["model"], len(record["fits"])) == (0, "B-P", 6)
