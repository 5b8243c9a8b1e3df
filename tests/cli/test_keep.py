import argparse
import json

import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.cli.arguments.shared import add_keep_options
from nmix_jax.cli.arguments.subcommands import add_commands
from nmix_jax.cli.commands import keep
from nmix_jax.output.storage import load, save


def run(*words):
    parser = argparse.ArgumentParser()
    add_commands(parser.add_subparsers())
    arguments = parser.parse_args(list(map(str, words)))
    getattr(keep, arguments.run.removeprefix("keep:"))(arguments)


def options(*words):
    parser = argparse.ArgumentParser()
    parser.set_defaults(file="counts.csv", seed=None)
    add_keep_options(parser.add_argument_group())
    return parser.parse_args(words)


@pytest.fixture
def kept(example_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(example_fit, "ducks.nmix")
    return tmp_path / "ducks.nmix"


def test_show_prints_the_saved_fit_and_writes_its_tables(example_fit, kept, capsys):
    run("show", kept)
    assert capsys.readouterr().out == f"{example_fit}\n"
    run("show", kept, "--json", "--latent", "n.csv")
    assert json.loads(capsys.readouterr().out)["loglik"] == example_fit.loglik
    assert pd.read_csv("n.csv")["mean"].to_numpy() == pytest.approx(example_fit.latent()["mean"].to_numpy())


def test_report_takes_its_options_and_spares_the_saved_file(kept):
    run("report", kept, "page.html", "--replicates", 0, "--coordinates", "forest,elev")
    page = kept.with_name("page.html").read_text("utf-8")
    assert [text in page for text in ("<h1>ducks</h1>", "made with 0 replicates", 'alt="Map')] == [True] * 3
    with pytest.raises(nm.InputError, match="Will not write over"):
        run("report", kept, kept)


def test_the_result_is_saved_before_the_report_starts(example_fit, kept, monkeypatch):
    seen = []
    monkeypatch.setattr(keep, "report", lambda result, path, **more: seen.append((load("new.nmix").loglik, path)))
    keep.keep(options("--save", "new.nmix", "--report", "new.html"), example_fit)
    assert seen == [(example_fit.loglik, "new.html")]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--save", "counts.csv"], "Will not write over"),
        (["--report", "absent/page.html"], "does not exist"),
        (["--save", "one", "--report", "./one"], "same file"),
    ],
)
def test_bad_paths_are_refused_early(words, message):
    with pytest.raises(nm.InputError, match=message):
        keep.check_keep(options(*words))
