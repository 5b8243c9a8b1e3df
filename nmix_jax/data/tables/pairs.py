"""A table of pairs of sites: which columns are the two ends and the weight, and what to say of any others."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.tables.names import name_words
from nmix_jax.data.tables.source import ROW_NAMES, find, listed, show, tidy
from nmix_jax.data.tables.text import text_of
from nmix_jax.errors import InputError, warn

FORMS = "a table of site pairs, with the columns site and neighbour, or a square matrix of weights"
ENDS = ("site", "neighbour", "neighbor", "from", "to")

_DESCRIPTIVE = re.compile(r"(?:.* )?(?:notes?|comments?|remarks?|name|id)|(?:(?:row|pair|link|edge|site) )?index")
_FURTHER_END = re.compile(r"(?:neighbou?r|site|to) \d|(?:second|third|other|next|nd|rd) neighbou?r")
_DENIALS = {"0", "0.0", "false", "f", "no", "n"}


class PairColumns(NamedTuple):
    """The two columns of sites, and the column of weights or None."""

    ends: list[Hashable]
    weight: Hashable | None


def site_label(value: object) -> str:
    """A label as text, in which 7, 7.0 and "7" are the same."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value)


def named_ends(table: pd.DataFrame) -> list[Hashable] | None:
    """The columns site and neighbour, if there are both."""
    names = {tidy(name): name for name in table.columns}
    site = find("site", names)
    other = find("neighbour", names) or find("neighbor", names)
    return [names[site], names[other]] if site and other else None


def pair_columns(table: pd.DataFrame) -> PairColumns:
    """The ends by their names, or else as the only two columns beside any weight."""
    names: dict[str, Hashable] = {tidy(name): name for name in table.columns if name != ROW_NAMES}
    weight = names.pop(find("weight", names) or "", None)
    ends = named_ends(table) or list(names.values())
    if len(ends) != 2:
        raise InputError(
            f"neighbours must be {FORMS} with the same site labels on its rows and columns. This has "
            f"{len(table):,} rows and the columns {listed(table.columns)}."
        )
    return PairColumns(ends, weight)


def doubt_other_columns(table: pd.DataFrame, used: PairColumns) -> None:
    """Warn of unused columns that could say which pairs are linked, or how strongly."""
    others = [name for name in table.columns if name not in (*used.ends, used.weight, ROW_NAMES)]
    if telling := [name for name in others if _tells_pairs_apart(table[name])]:
        warn(
            f"Every row of the neighbours is read as a link, whatever it has under {listed(telling)}. To use such a "
            "column, call it weight, where 0 is no link, or keep only the linked pairs. Otherwise drop it."
        )
    if not any(isinstance(end, str) for end in used.ends) and used.ends != [0, 1]:
        warn(
            f"The neighbours' columns are named {listed(used.ends)}. If those are a pair of sites that was read as "
            "the header, the pair is lost. Name the columns site and neighbour."
        )


def _tells_pairs_apart(column: pd.Series) -> bool:
    words = name_words(tidy(column.name))
    if _DESCRIPTIVE.fullmatch(words) and not _FURTHER_END.search(words):
        return False
    cells = {cell.casefold() for cell in text_of(column).fill_null("").unique().to_pylist()}
    return len(cells) > 1 or bool(cells & _DENIALS)


def lost_pair(header: tuple[str, ...]) -> InputError:
    """The error for a table with no header, whose first pair has become the names of its columns."""
    return InputError(
        f"The neighbours' columns are named {' and '.join(map(show, header))}, which looks like a pair of sites. "
        "Put the header site,neighbour above the first pair."
    )
