"""Every way to give neighbours, and the mistakes that are refused."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nmix_jax import FitWarning, InputError
from nmix_jax.data.neighbours import Neighbours, read_neighbours

SITES = pd.Index(["007", "a", "b", "island"])
PAIRS = pd.DataFrame({"site": ["a", "b"], "neighbour": ["007", "a"]})
ADJACENT = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
DIRECTED = ADJACENT * np.arange(1.0, 5)
LABELLED = pd.DataFrame(DIRECTED, SITES, SITES)


def dense(neighbours, sites=SITES):
    links, matrix = neighbours.links(sites), np.zeros((len(sites),) * 2)
    np.add.at(matrix, (links.target, links.source), links.weight)
    assert (np.diff(links.target) >= 0).all()
    return matrix.tolist()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (PAIRS, ADJACENT),
        (PAIRS.set_axis(["from", "to"], axis=1), ADJACENT),
        (PAIRS.assign(note="shared border"), ADJACENT),
        (PAIRS.assign(weight=2.5), 2.5 * ADJACENT),
        (PAIRS.to_numpy(), ADJACENT),
        (PAIRS.to_dict("list"), ADJACENT),
        ([("a", 7), (7.0, "a"), ("a", "b"), ("a", "b"), ("007", "a")], ADJACENT),
        (PAIRS[:0], 0 * ADJACENT),
        (ADJACENT > 0, ADJACENT),
        (DIRECTED.tolist(), DIRECTED),
        (sparse.csr_matrix(DIRECTED), DIRECTED),
        (LABELLED.iloc[[2, 0, 3, 1], [1, 3, 2, 0]], DIRECTED),
        (LABELLED.reset_index(), DIRECTED),
    ],
)
def test_every_form_gives_the_same_links_and_survives_json(given, expected):
    neighbours = Neighbours.of(given)
    assert dense(neighbours) == expected.tolist()
    assert Neighbours.of(json.loads(json.dumps(neighbours.saved()))) == neighbours


def test_two_by_two_numbers_are_a_matrix_unless_they_are_tuples_or_named():
    assert dense(Neighbours.of([[0, 2], [1, 0]]), pd.Index([1, 2])) == [[0, 2], [1, 0]]
    for pairs in ([(1, 2), (2, 3)], pd.DataFrame({"a": [1, 2], "b": [2, 3]})):
        assert dense(Neighbours.of(pairs), pd.Index([1, 2, 3])) == ADJACENT[:3, :3].tolist()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("a", "c")], "not in the survey: 'c'"),
        (LABELLED.rename(index={"island": "isle"}, columns={"island": "isle"}), "'isle'"),
        ([("a", None)], "Pair 1 .* lacks a site"),
        (np.ones((3, 3)), "3 × 3, and the survey has 4 sites"),
        (np.ones((4, 3)), "square matrix"),
        (sparse.eye(4, 3), "square matrix"),
        (-ADJACENT, "not negative"),
        (ADJACENT * np.nan, "finite"),
        (PAIRS.assign(weight="near"), "must be numbers"),
        ({"site": ["a", "b"], "neighbour": ["b", "a"], "weight": [1, 2]}, "two different weights"),
        (PAIRS.set_axis(["007", "b"], axis=1), "header"),
        ("pairs.csv", "read_csv"),
        (None, "table of site pairs"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        Neighbours.of(given).links(SITES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Site;Neighbor\na;007\nb;a\n", ADJACENT),
        ('"","from","to"\n"1","007","a"\n"2","a","b"\n', ADJACENT),
        (LABELLED.rename_axis("site").to_csv(), DIRECTED),
        (LABELLED.to_csv(), DIRECTED),
        (LABELLED.rename_axis("plot").to_csv(), DIRECTED),
        ("site,neighbour,note\na,007,\nb,a,ditch\n", ADJACENT),
    ],
)
def test_files(tmp_path, text, expected):
    (tmp_path / "pairs.csv").write_text(text)
    assert dense(read_neighbours(tmp_path / "pairs.csv")) == expected.tolist()


def test_weighted_pairs_keep_their_labels_under_any_header(tmp_path):
    (tmp_path / "pairs.csv").write_text("one;other;weight\n1.10;1.2;0,5\n")
    found = dense(read_neighbours(tmp_path / "pairs.csv"), pd.Index(["1.1", "1.10", "1.2"]))
    assert found == [[0, 0, 0], [0, 0, 0.5], [0, 0.5, 0]]


@pytest.mark.parametrize("cells", [[1, 0], [True, False], ["yes", "no"], [0, 0], [120.5, 80.0]])
def test_a_column_that_could_qualify_the_links_is_named(tmp_path, cells):
    PAIRS.assign(adjacent=cells).to_csv(tmp_path / "pairs.csv")
    with pytest.warns(FitWarning, match="under 'adjacent'"):
        assert dense(read_neighbours(tmp_path / "pairs.csv")) == ADJACENT.tolist()


def test_a_first_pair_is_not_lost_as_the_header(tmp_path):
    (tmp_path / "pairs.csv").write_text("007x,island\na,b\n")
    saved = json.loads(json.dumps(read_neighbours(tmp_path / "pairs.csv").saved()))
    with pytest.raises(InputError, match="'007x' and 'island', which looks like a pair"):
        Neighbours.of(saved).links(pd.Index(["007x", "a", "b", "island"]))
    with pytest.warns(FitWarning, match="named 1, 2"):
        Neighbours.of(pd.DataFrame({1: [3], 2: [4]}))
