"""Rows and columns of totals, which would be counted as one more site or visit."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nmix_jax.data.tables.cells import may_be_text
from nmix_jax.data.tables.labels import Labels
from nmix_jax.data.tables.margins import adds_up, maximum_row, stale_total_row, subtotal_row, summing_row
from nmix_jax.data.tables.source import Source
from nmix_jax.data.tables.text import matches, text_of
from nmix_jax.errors import InputError, warn

_PARTS = "sites|plots|points|stations|transects|routes|areas|visits|passes|surveys|counts|years|seasons|birds|animals"
_TOTAL = (
    r"(?i)^(?:(?:grand |sub[- ]?)?total(?:s|e|es)?(?:[ _:].*)?|.*[ _]totals?:?|(?:sub)?tot\.(?: .*)?|sum of .*|[Σ∑]"
    rf"|(?:sums?|summe|somme|suma|gesamt|totaal|overall|mean|average|maximum|\(?all\)?(?: (?:{_PARTS}))?):?)$"
)
_MOST_CELLS_PER_ROW = 10
"""A long table that is sparser than this has no grid to have margins."""
_SUMS = "the sums of all"
_MAXIMA = "the largest of"


class Margin(NamedTuple):
    """A row of counts, and how a message says what it is to the other rows."""

    position: int
    relation: str


def check_total_labels(keys: Mapping[str, Labels], columns: Mapping[str, pd.Series], source: Source) -> None:
    """Refuse a spreadsheet's row of totals, and warn of any other site, visit or category that is named like one."""
    for role, key in keys.items():
        if not may_be_text(key.labels):
            continue
        named = _named_total(pd.Series(key.labels))
        if not named.any():
            continue
        if role == "site" and not source.typed:
            _refuse_totals(key, columns[role], source)
        if not named.all():
            warn(
                f"{source.first_cell(columns[role], named[key.codes])}, which is read as a {role} like any "
                f"other. If such rows hold totals, delete them. If not, rename the {role}."
            )


def _named_total(cells: pd.Series) -> NDArray[np.bool_]:
    return matches(text_of(cells), _TOTAL)


def _refuse_totals(sites: Labels, column: pd.Series, source: Source) -> None:
    """A spreadsheet's totals can stand in any row. "Sum" could be a site's code, so it counts only in the last."""
    names = sites.labels.str.lower().str.rstrip(":")
    totals = names.isin(["total", "totals", "subtotal", "grand total"])[sites.codes]
    totals[-1] |= names[sites.codes[-1]] == "sum"
    if totals.any():
        raise InputError(
            f"{source.first_cell(column, totals)}, which looks like a row of totals. Delete the row, or "
            "rename the site if it is one."
        )


def check_long_totals(
    counts: NDArray[np.float64], keys: Mapping[str, Labels], columns: Mapping[str, pd.Series], source: Source
) -> None:
    """Look for a site, season, visit or category whose counts are worked out from those of the others."""
    for role, key in keys.items():
        others = [other for name, other in keys.items() if name != role]
        width = math.prod(len(other.labels) for other in others)
        if (
            role in ("species", "protocol")
            or len(key.labels) < 3
            or width * len(key.labels) > _MOST_CELLS_PER_ROW * len(counts)
        ):
            continue
        cell = np.zeros(len(counts), np.intp)
        for other in others:
            cell = cell * len(other.labels) + other.codes
        place, codes = pd.factorize(key.codes)  # In the order of the file, where subtotals follow their parts.
        grid = np.full((len(codes), width), np.nan)
        grid[place, cell] = counts
        labels = pd.Series(key.labels.take(codes))
        found = _site_margin(grid, labels) if role == "site" else _visit_margin(grid)
        if found is not None and not _named_total(labels.iloc[[found.position]])[0]:
            cell_named = source.first_cell(columns[role], place == found.position)
            _warn_of_margin(f"{cell_named}. Its counts", found, role)


def check_wide_totals(
    counts: NDArray[np.float64],
    count_columns: Sequence[pd.Series],
    sites: pd.Series,
    others: Iterable[pd.Series],
    source: Source,
) -> None:
    """Look for totals in a wide table's `counts`, shaped (row, visit), by their sums and by the words beside them."""
    for column in filter(may_be_text, others):
        _check_named_rows(counts, column, source)
    if (found := _site_margin(counts, sites)) is not None:
        _warn_of_margin(f"The counts in {source.row(count_columns[0], found.position)}", found, "site")
    named = _named_total(pd.Series([column.name for column in count_columns]))
    found = Margin(int(named.argmax()), "total") if named.sum() == 1 and len(named) > 1 else _visit_margin(counts.T)
    if found is not None:
        kind = "maximum" if found.relation == _MAXIMA else "total"
        warn(
            f"Column {count_columns[found.position].name!r} looks like the {kind} of the other visits, but is read as "
            f"a visit. If it is a {kind}, list only the others in counts=."
        )


def _check_named_rows(counts: NDArray[np.float64], column: pd.Series, source: Source) -> None:
    """A word such as "Total" in a column that is not the site's. Among groups, "average" is only a level."""
    named = np.flatnonzero(_named_total(column))
    if len(named) == 1 and counts[named[0]].any() and len(counts) > 2 and adds_up(counts, named[0]):
        raise InputError(f"{source.cell(column, named[0])}, whose counts are the totals of the other rows. Delete it.")
    if not len(named):
        return
    totals = np.flatnonzero(matches(text_of(column), r"(?i)^(?:grand |sub[- ]?)?totals?\b"))
    if len(totals) and (column.is_unique or totals[-1] == len(column) - 1) and len(totals) < len(column):
        warn(f"{source.cell(column, totals[0])}, and that row is read as a site. If it holds totals, delete it.")


def check_array_totals(counts: NDArray[np.float64]) -> None:
    """Look for margins and a column of IDs in an array whose first axis is the site and whose last is the visit."""
    by_visit = counts.reshape(-1, counts.shape[-1])
    if min(by_visit.shape) > 1 and len(by_visit) > 5 and (np.diff(by_visit[:, 0]) == 1).all():
        warn("The counts of the first visit go up by 1 from each site to the next. If they are its ID, leave them out.")
    if (found := _site_margin(counts.reshape(len(counts), -1))) is not None:
        _warn_of_margin(f"The counts at position {found.position} along the site axis", found, "site")
    if (found := _visit_margin(by_visit.T)) is not None:
        _warn_of_margin(f"The counts at position {found.position} along the visit axis", found, "visit")


def _site_margin(counts: NDArray[np.float64], labels: pd.Series | None = None) -> Margin | None:
    signs = {_SUMS: summing_row, "the sums of some of": subtotal_row, "nearly the sums of": stale_total_row}
    for relation, sign in signs.items():
        if (row := sign(counts)) is not None:
            return Margin(row, relation)
    if labels is not None and may_be_text(labels):
        # The best site can have the largest count on every visit, and a site can be called Max, but hardly both.
        for row in np.flatnonzero(matches(text_of(labels), r"(?i)^max\b")).tolist():
            if np.array_equal(counts[row], np.fmax.reduce(np.delete(counts, row, 0), 0, initial=0)):
                return Margin(row, _MAXIMA)
    return None


def _visit_margin(counts: NDArray[np.float64]) -> Margin | None:
    for relation, sign in {_SUMS: summing_row, _MAXIMA: maximum_row}.items():
        if (row := sign(counts)) is not None:
            return Margin(row, relation)
    return None


def _warn_of_margin(subject: str, margin: Margin, role: str) -> None:
    plural = "categories" if role == "category" else f"{role}s"
    warn(
        f"{subject} are {margin.relation} the other {plural}, but are read as a {role}. If they only summarise the "
        "others, delete them."
    )
