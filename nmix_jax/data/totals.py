"""Rows and columns of totals, which would be counted as one more site or visit."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nmix_jax.data.cells import text_of
from nmix_jax.data.labels import Labels
from nmix_jax.data.numerals import matches
from nmix_jax.data.source import Source
from nmix_jax.errors import InputError, warn

_TOTAL = (
    r"(?i)^(?:(?:grand |sub[- ]?)?total(?:s|e|es)?(?:[ _:].*)?|.*[ _]totals?:?"
    r"|(?:sums?|summe|somme|suma|gesamt|totaal|overall|mean|average|\(?all\)?(?: [a-z]+s)?):?)$"
)
_LEAST_TELLING_SUM = 10
"""Smaller counts can add up by chance."""


def check_total_labels(keys: Mapping[str, Labels], columns: Mapping[str, pd.Series], source: Source) -> None:
    """Refuse a spreadsheet's row of totals, and warn of any other site, visit or category that is named like one."""
    for role, key in keys.items():
        if key.labels.dtype.kind not in "OU":
            continue
        named = _named_total(pd.Series(key.labels))
        if not named.any():
            continue
        if role == "site" and not source.typed:
            _refuse_totals(key, columns[role], source)
        if not named.all():
            warn(
                f"{source.cell(columns[role], int(named[key.codes].argmax()))}, which is read as a {role} like any "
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
            f"{source.cell(column, int(totals.argmax()))}, which looks like a row of totals. Delete the row, or "
            "rename the site if it is one."
        )


def check_wide_totals(
    counts: NDArray[np.float64], count_columns: Sequence[pd.Series], others: Iterable[pd.Series], source: Source
) -> None:
    """Look for totals in a wide table's `counts`, shaped (row, visit), by their sums and by the words beside them."""
    for column in (column for column in others if column.dtype.kind in "OU"):
        _check_named_rows(counts, column, source)
    if (row := _summing_row(counts)) is not None:
        _warn_of_sum(f"The counts in {source.row(count_columns[0], row)}", "site")
    named = _named_total(pd.Series([column.name for column in count_columns]))
    visit = int(named.argmax()) if named.sum() == 1 and len(named) > 1 else _summing_row(counts.T)
    if visit is not None:
        warn(
            f"Column {count_columns[visit].name!r} looks like the total of the other visits, but is read as a visit. "
            "If it is a total, list only the others in counts=."
        )


def _check_named_rows(counts: NDArray[np.float64], column: pd.Series, source: Source) -> None:
    """A word such as "Total" in a column that is not the site's. Among groups, "average" is only a level."""
    named = np.flatnonzero(_named_total(column))
    if len(named) == 1 and counts[named[0]].any() and len(counts) > 2 and _adds_up(counts, named[0]):
        raise InputError(f"{source.cell(column, named[0])}, whose counts are the totals of the other rows. Delete it.")
    totals = np.flatnonzero(matches(text_of(column), r"(?i)^(?:grand |sub[- ]?)?totals?\b")) if len(named) else named
    if len(totals) and (column.is_unique or totals[-1] == len(column) - 1) and len(totals) < len(column):
        warn(f"{source.cell(column, totals[0])}, and that row is read as a site. If it holds totals, delete it.")


def check_array_totals(counts: NDArray[np.float64]) -> None:
    """Look for margins and a column of IDs in an array whose first axis is the site and whose last is the visit."""
    by_visit = counts.reshape(-1, counts.shape[-1])
    if min(by_visit.shape) > 1 and len(by_visit) > 5 and (np.diff(by_visit[:, 0]) == 1).all():
        warn("The counts of the first visit go up by 1 from each site to the next. If they are its ID, leave them out.")
    if (site := _summing_row(counts.reshape(len(counts), -1))) is not None:
        _warn_of_sum(f"The counts at position {site} along the site axis", "site")
    if (visit := _summing_row(by_visit.T)) is not None:
        _warn_of_sum(f"The counts at position {visit} along the visit axis", "visit")


def _warn_of_sum(subject: str, role: str) -> None:
    warn(f"{subject} are the sums of all the other {role}s, but are read as a {role}. If they are totals, delete them.")


def _adds_up(counts: NDArray[np.float64], row: int) -> bool:
    return bool((2 * np.nan_to_num(counts[row]) == np.nansum(counts, 0)).all())


def _summing_row(counts: NDArray[np.float64]) -> int | None:
    """The row that is the sum of the others, if that is too much for a coincidence."""
    sums = np.nansum(counts, 1)
    row = int(sums.argmax())
    parts = np.count_nonzero(sums) - 1
    cells = np.count_nonzero(counts[row] > 0)
    telling = parts >= 2 and parts * cells >= 6 and sums[row] >= _LEAST_TELLING_SUM
    return row if telling and _adds_up(counts, row) else None
