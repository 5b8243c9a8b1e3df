"""Warnings for what the reader of a wide table had to guess: which columns are the counts, and which the sites."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nmix_jax.data.tables.cells import is_number, may_be_text
from nmix_jax.data.tables.dates import YEAR, years_in
from nmix_jax.data.tables.names import names_year
from nmix_jax.data.tables.source import listed
from nmix_jax.data.tables.text import matches, text_of
from nmix_jax.errors import warn

_PLACES = "site|plot|point|station|transect|route|quadrat|square|cell|location|locality|patch|pond|reach|unit|camera"
_IDENTIFIER = re.compile(rf"(?:(?:{_PLACES})s?[ ._-]?)+(?:id|name|code|no\.?|nr|num|number|#)?|id|name|code")
_COUNT_NAMES = re.compile(r"n|no|nr|num|number|counted|seen|found|caught|catch|birds|animals|individuals|abund\w*")
_COVARIATE_NAMES = re.compile(r"wind|rain|cloud|sky|noise|temp|obs|effort|dur|time|hour|da[ty]|sun|snow|weather")


def names_sites(name: str) -> bool:
    """Whether a column is called plot, Transect_ID or the like."""
    return _IDENTIFIER.fullmatch(name.strip().casefold()) is not None


def evident_sites(columns: Mapping[str, pd.Series], may_repeat: bool) -> str | None:
    """The one column that is named as sites are, if it tells the rows apart or `may_repeat`."""
    named = [name for name in columns if names_sites(name)]
    return named[0] if len(named) == 1 and (may_repeat or columns[named[0]].is_unique) else None


def doubt_row_numbers(columns: Mapping[str, pd.Series]) -> None:
    """Warn when sites are numbered by row although one of the other `columns` seems to name them."""
    by_name = [column for name, column in columns.items() if names_sites(name)]
    first = [column for column in list(columns.values())[:1] if _holds_labels(column)]
    for column in (*by_name, *first):
        if column.dropna().is_unique and column.notna().any():
            if not np.array_equal(_numbers(column), np.arange(1, len(column) + 1)):
                warn(
                    f"The table has no site column, so its sites are numbered by row. Column "
                    f"{column.name!r} seems to name them: if it does, say so with site={column.name!r}."
                )
            return
    _doubt_repeated_sites(columns, (*by_name, *first))


def _doubt_repeated_sites(columns: Mapping[str, pd.Series], candidates: Iterable[pd.Series]) -> None:
    """A column of places that repeats, but never within a year, holds sites that were counted year after year."""
    years = [column for name, column in columns.items() if names_year(name)]
    for place, year in product(candidates, years):
        pairs = pd.MultiIndex.from_arrays([place, year])
        if place is not year and place.notna().all() and pairs.is_unique and not year.is_unique:
            warn(
                f"The table has no site column, so each of its {len(place):,} rows is read as a site of its own. If "
                f"they are {place.nunique():,} sites over several years, say so with site={place.name!r} and "
                f"season={year.name!r}. If each row is meant as a site, add a site column."
            )
            return


def _holds_labels(column: pd.Series) -> bool:
    """Whether a column has words, or the row numbers shuffled. A few distinct words could as well be habitats."""
    numbers = _numbers(column)
    if np.isnan(numbers).all():
        return len(column) > 3 and may_be_text(column) and bool(matches(text_of(column), r"\pL").all())
    return len(column) > 2 and np.array_equal(np.sort(numbers), np.arange(1, len(column) + 1))


def _numbers(column: pd.Series) -> NDArray[np.float64]:
    """The column's plain numbers, and NaN for any other cell."""
    cells = column if is_number(column) else pd.to_numeric(text_of(column).to_pandas(), errors="coerce")
    return cells.to_numpy(float, na_value=np.nan)


def doubt_guessed_counts(counts: NDArray[np.float64], names: Sequence[str], others: Mapping[str, object]) -> None:
    """Warn when the columns taken for counts look like days or times, or one of the visit covariates like counts.

    `counts` is shaped (row, visit), and `others` holds the values of each visit covariate.
    """
    rivals = [name for name, values in others.items() if _could_be_counts(name, values)]
    steps = np.diff(counts, axis=1)
    steps = steps[~np.isnan(steps)]
    never_zero = not (counts == 0).any()
    rising = never_zero and (steps > 0).all() and len(steps) >= (2 if rivals else 10)
    if names[0].casefold().startswith(("y", "count")):
        rivals = rivals if rising else []
    elif not rising:
        rivals = [
            name
            for name in rivals
            if _COUNT_NAMES.fullmatch(name.casefold()) or (never_zero and (np.asarray(others[name]) == 0).any())
        ]
    if rivals or rising:
        reason = "they rise along every row, as days do" if rising else f"the {rivals[0]!r} columns look more like them"
        example = f", as in counts={rivals[0]!r}" if rivals else ""
        warn(
            f"Columns {listed(names)} are read as the counts, but {reason}. Say which columns hold the counts with "
            f"counts={example}."
        )


def _could_be_counts(name: str, values: object) -> bool:
    if _COVARIATE_NAMES.match(name.casefold()) or not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return False
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool(((known >= 0) & (known % 1 == 0)).all())


def doubt_years_as_visits(names: Sequence[str]) -> None:
    """Warn when count columns are named after different years, which the numbers of the visits will not show."""
    years = sorted(set(years_in(names)))
    if len(years) > 1 and not _one_winter(names):
        warn(
            f"The count columns are named after the years {years[0]} to {years[-1]}, but are read as visits within "
            "one season. If abundance can change between them, say what their numbers are, as in across='season' or "
            "across=['season', 'visit']."
        )


def _one_winter(names: Sequence[str]) -> bool:
    """Whether the names are all dates, and less than nine months apart."""
    dates = [re.search(rf"({YEAR})-(\d\d)-\d\d", name) for name in names]
    months = [12 * int(date[1]) + int(date[2]) for date in dates if date]
    return all(dates) and max(months) - min(months) < 9


def doubt_columns_left_over(prefix: str, banded: bool, others: Iterable[str]) -> None:
    """Warn of covariates that are named like the counts, as y.3a is, or like a last band with no end, as >50 m is."""
    like = [rf"{re.escape(prefix)}[._ -]*[0-9].*"] * bool(prefix) + [r"\D*(?:[>≥] ?[0-9.]+|[0-9.]+ ?\+)\D*"] * banded
    if found := [name for name in others if any(re.fullmatch(pattern, name, re.IGNORECASE) for pattern in like)]:
        warn(
            f"Read {listed(found, 6)} as covariates, as the names do not follow those of the counts. Any counts in "
            "them are not used. Rename them, or list the columns of counts in counts=."
        )
