"""Which sites neighbour which: tables of pairs and weight matrices, matched to a survey's sites by label."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nmix_jax.data.read.formats import read_columns
from nmix_jax.data.tables.cells import read_covariate
from nmix_jax.data.tables.labels import read_labels
from nmix_jax.data.tables.pairs import ENDS, FORMS, doubt_other_columns, lost_pair, named_ends, pair_columns, site_label
from nmix_jax.data.tables.source import ROW_NAMES, listed, show, tidy
from nmix_jax.data.tables.text import text_of
from nmix_jax.errors import InputError
from nmix_jax.files import PathLike

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


class Links(NamedTuple):
    """Site `source` acts on site `target` with a positive weight. They are positions, sorted by target."""

    target: np.ndarray
    source: np.ndarray
    weight: np.ndarray

    def where(self, keep: np.ndarray) -> "Links":
        """The links that a mask or positions choose."""
        return Links(*(column[keep] for column in self))


@dataclass(frozen=True, repr=False)
class Neighbours:
    """Directed links between labels or, for an unlabelled matrix of `size` rows, between positions.

    `header` holds any unfamiliar names of the columns of pairs. Only a survey can show that they were sites.
    """

    target: tuple[str | int, ...]
    source: tuple[str | int, ...]
    weight: tuple[float, ...]
    size: int | None = None
    header: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Neighbours":
        """From pairs, a dense, sparse or labelled matrix, or the result of `saved`."""
        if isinstance(given, Neighbours):
            return given
        if isinstance(given, Mapping) and set(given) - {"header"} == {"target", "source", "weight", "size"}:
            weight = tuple(_weights(tuple(given["weight"])).tolist())
            header = tuple(given.get("header", ()))
            return cls(tuple(given["target"]), tuple(given["source"]), weight, given["size"], header)
        if hasattr(given, "tocoo"):
            return _from_matrix(given)
        try:
            table = given if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
        except (TypeError, ValueError):
            table = None
        if table is None or given is None:
            hint = " Read a file with pandas.read_csv." if isinstance(given, str | os.PathLike) else ""
            raise InputError(f"neighbours must be {FORMS}, not {show(given):.70}.{hint}")
        if not len(table):
            return cls((), (), ())
        paired = isinstance(given, list | tuple) and isinstance(given[0], tuple) and table.shape[1] == 2
        return _from_pairs(table) if paired else _from_table(table)

    def saved(self) -> dict[str, object]:
        """Plain lists and numbers, from which `of` makes the same neighbours."""
        links = {"target": list(self.target), "source": list(self.source), "weight": list(self.weight)}
        header = {"header": list(self.header)} if self.header else {}
        return {**links, "size": self.size, **header}

    def links(self, sites: pd.Index) -> Links:
        """The links among these sites. A site that is in no pair is an island."""
        if self.header and not set(self.header).isdisjoint(map(site_label, sites)):
            raise lost_pair(self.header)
        if self.size is None:
            target, source = np.split(_positions([str(end) for end in self.target + self.source], sites), 2)
        elif self.size == len(sites):
            target, source = np.array(self.target, np.intp), np.array(self.source, np.intp)
        else:
            raise InputError(
                f"The neighbours matrix is {self.size:,} × {self.size:,}, and the survey has {len(sites):,} sites. "
                "Give it a row and a column for each of survey.sites, in that order, or give a table of site pairs."
            )
        first = np.unique(target * len(sites) + source, return_index=True)[1]
        links = Links(target, source, np.array(self.weight, float)).where(first)
        return links.where(links.weight > 0)


def read_neighbours(path: PathLike, encoding: str | None = None) -> Neighbours:
    """The pairs in a file, or its matrix, whose first column and header hold the same labels."""
    columns, source = read_columns(path, ENDS, encoding=encoding)
    table = pd.DataFrame(columns)
    first, *weights = columns
    ends = [first]
    if len(weights) != len(table) or not _same_labels(text_of(columns[first]).to_pylist(), weights):
        used = pair_columns(table)
        ends = [str(end) for end in used.ends]
        weights = [str(used.weight)] if used.weight else []
        table = table.drop(columns=ROW_NAMES, errors="ignore")
    for name in ends:
        table[name] = read_labels(columns[name], "site", source).column("site")
    for name in weights:
        table[name] = read_covariate(columns[name], source)
    return Neighbours.of(table)


def _positions(labels: list[str], sites: pd.Index) -> np.ndarray:
    """Where each label is among the sites. 7 finds "007", if no other site has that number."""
    places = {site_label(site): place for place, site in enumerate(sites)}
    by_number: dict[float, list[int]] = {}
    for name, place in places.items():
        if _NUMBER.fullmatch(name):
            by_number.setdefault(float(name), []).append(place)
    strangers = [label for label in dict.fromkeys(labels) if label not in places]
    for label in strangers:
        if _NUMBER.fullmatch(label) and len(same := by_number.get(float(label), [])) == 1:
            places[label] = same[0]
    if strangers := [label for label in strangers if label not in places]:
        more = f" and {len(strangers) - 5:,} more" if len(strangers) > 5 else ""
        raise InputError(
            f"The neighbours name unknown sites, which are not in the survey: {listed(strangers[:5])}{more}. The "
            f"survey's begin {listed(sites[:3])}. Correct the labels, or give a site that was never surveyed a row in "
            "the survey with an empty count."
        )
    return np.array([places[label] for label in labels], np.intp)


def _weights(values: ArrayLike) -> np.ndarray:
    try:
        weights = np.asarray(values, float)
    except (TypeError, ValueError) as problem:
        raise InputError(f"The weights of neighbours must be numbers: {problem}.") from None
    wrong = ~(np.isfinite(weights) & (weights >= 0))
    if wrong.any():
        raise InputError(f"The weights of neighbours must be finite and not negative, and one is {weights[wrong][0]}.")
    return weights


def _from_table(table: pd.DataFrame) -> Neighbours:
    """Tell a matrix from pairs."""
    rows, columns = table.shape
    if named_ends(table):
        return _from_pairs(table)
    if columns == rows + 1 and _same_labels(table.iloc[:, 0], table.columns[1:]):
        table = table.set_index(table.columns[0])
        columns -= 1
    if rows == columns and table.columns.equals(pd.RangeIndex(rows)) and table.index.equals(table.columns):
        numeric = all(kind.kind in "biuf" for kind in table.dtypes)
        return _from_matrix(_weights(table)) if numeric or rows > 2 else _from_pairs(table)
    if rows == columns and _same_labels(table.index, table.columns):
        labels = [site_label(name) for name in table.index]
        matrix = _from_matrix(_weights(table.set_axis([site_label(name) for name in table.columns], axis=1)[labels]))
        # Links of weight 0 keep the labels of islands, so that those are checked too.
        target, source = (tuple([labels[int(at)] for at in ends] + labels) for ends in (matrix.target, matrix.source))
        return Neighbours(target, source, matrix.weight + (0.0,) * rows)
    return _from_pairs(table)


def _same_labels(first: Iterable[object], second: Iterable[object]) -> bool:
    labels = sorted(map(site_label, first))
    return labels == sorted(set(map(site_label, second)))


def _from_matrix(matrix: Any) -> Neighbours:
    """From a dense or sparse matrix of weights."""
    from scipy.sparse import coo_array

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"neighbours must be {FORMS}, not a matrix shaped {matrix.shape}.")
    entries = coo_array(matrix, copy=True)
    entries.sum_duplicates()
    columns = entries.row, entries.col, _weights(entries.data)
    target, source, weight = (tuple(column.tolist()) for column in columns)
    return Neighbours(target, source, weight, int(matrix.shape[0]))


def _from_pairs(table: pd.DataFrame) -> Neighbours:
    used = pair_columns(table)
    ends, weight = used
    if (gaps := table[ends].isna().any(axis=1).to_numpy()).any():
        raise InputError(f"Pair {gaps.argmax() + 1} of the neighbours lacks a site. Leave an island out of the table.")
    one, other = ([site_label(value) for value in table[end]] for end in ends)
    header = tuple(tidy(end) for end in ends if isinstance(end, str) and tidy(end).casefold() not in ENDS)
    if any(_NUMBER.fullmatch(name) or name in one or name in other for name in header):
        raise lost_pair(header)
    doubt_other_columns(table, used)
    weights = np.ones(len(table)) if weight is None else _weights(table[weight])
    links: dict[tuple[str, str], float] = {}
    for a, b, value in zip(one, other, weights.tolist(), strict=True):
        if links.setdefault((a, b), value) != value or links.setdefault((b, a), value) != value:
            raise InputError(
                f"The neighbours {show(a)} and {show(b)} are listed with two different weights. Pairs are undirected: "
                "for weights that differ by direction, give a matrix."
            )
    target, source = zip(*links, strict=True)
    return Neighbours(target, source, tuple(links.values()), header=header)
