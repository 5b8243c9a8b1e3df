"""Where a table came from, how its cells are written, and what its columns are called."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nmix_jax.errors import InputError, abridged, unknown

KEYS = ("site", "season", "visit", "category")
ROLES = (*KEYS, "count")
SORTED_BY = ("site", "species", "season", "protocol", "visit", "category")
"""Species are a key only if the user says so, and protocols only if rows need them. Otherwise they are covariates."""
ROW_NAMES = "Unnamed: 0"
"""The name of the row-name column that R and pandas write first."""


@dataclass(frozen=True)
class Source:
    """What is needed to interpret a table's cells and to point at one in a message.

    A table's index holds the numbers that messages quote: line or row numbers for a file.
    """

    file: str | None = None
    unit: str = "row"
    typed: bool = True
    """Whether the format tells text from numbers, so that text is there on purpose."""
    decimal: str | None = None
    """The decimal mark the user stated."""
    likely_decimal: str | None = "."
    """The decimal mark the file suggests, or None when it could be either."""
    dayfirst: bool | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    keep_empty_rows: bool = False
    """Whether a row with nothing in it is a row of the table, as an empty cell of a map is."""

    @property
    def title(self) -> str:
        """The table, as the subject of a sentence."""
        return self.file or "The table"

    def row(self, column: pd.Series, position: int) -> str:
        """Such as "line 12 of counts.csv"."""
        return f"{self.unit} {column.index[position]}" + (f" of {self.file}" if self.file else "")

    def cell(self, column: pd.Series, position: int) -> str:
        """Such as "Column 'wind' has 'calm' in line 12 of counts.csv"."""
        return f"Column {column.name!r} has {show(column.iloc[position])} in {self.row(column, position)}"

    def first_cell(self, column: pd.Series, where: NDArray[np.bool_]) -> str:
        """The `cell` in the first row that `where` marks."""
        return self.cell(column, int(where.argmax()))


def show(value: object) -> str:
    """A cell as a message quotes it."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return str(value).removesuffix(" 00:00:00").removesuffix(".0")


def listed(values: Iterable[object], most: int = 6) -> str:
    """The first few values as a message quotes them."""
    return abridged(map(show, values), most)


def tidy(name: object) -> str:
    """A column name without the spaces and invisible marks around it."""
    text = str(name).replace("\ufeff", "").replace("\u200b", "")
    return unicodedata.normalize("NFC", " ".join(text.split()))


def as_names(value: object, option: str) -> tuple[str, ...]:
    """An option that takes one value or several, as a tuple of text."""
    if value is None:
        return ()
    if isinstance(value, str | Real):
        return (tidy(value),)
    if not isinstance(value, Iterable) or isinstance(value, Mapping | set | frozenset | pd.DataFrame):
        raise InputError(f"{option} must be a name or a list of names, not a {type(value).__name__}.")
    return tuple(tidy(item) for item in value)


def index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each named level of its index as a column, unless it has that column already."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(level=named) if named else frame


def columns_of(frame: pd.DataFrame, source: Source, *, may_be_empty: bool = False) -> dict[str, pd.Series]:
    """The columns of a table under tidy, distinct names. A named index counts as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Expected a pandas DataFrame, not a {type(frame).__name__}. "
            "Use read_survey for a file and Survey.from_arrays for arrays."
        )
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The table has several levels of column names. Give each column a single name.")
    if len(frame) == 0 and not may_be_empty:
        raise InputError(f"{source.title} has no rows of data.")
    columns: dict[str, pd.Series] = {}
    for label, column in index_as_columns(frame).items():
        name = tidy(label)
        if name in columns and not columns[name].equals(column):
            raise InputError(
                f"{source.title} has two different columns named {name!r}. Rename or delete the duplicate."
            )
        columns[name] = column if column.name == name else column.rename(name)
    return columns


def find(name: object, names: Iterable[str]) -> str | None:
    """The column called `name`; letter case matters only when it has to."""
    wanted = tidy(name)
    matches = [other for other in names if other.casefold() == wanted.casefold()]
    if wanted in matches:
        return wanted
    if len(matches) > 1:
        raise InputError(
            f"Columns {matches[0]!r} and {matches[1]!r} could both be {wanted!r}. Rename one, or give the exact name."
        )
    return matches[0] if matches else None


def require(name: object, names: Iterable[str], kind: str = "column") -> str:
    """The column called `name`, which has to exist."""
    names = list(names)
    found = find(name, names)
    if found is None:
        raise unknown(kind, name, names)
    return found


def take_roles(columns: dict[str, pd.Series], given: Mapping[str, str | None]) -> dict[str, pd.Series]:
    """Remove from `columns`, and return by role, those that the user named or that bear a role's name."""
    names: dict[str, str] = {}
    for role, name in given.items():
        if name is not None:
            found = require(name, columns, f"{role} column")
            for other in names:
                if names[other] == found:
                    raise InputError(f"Column {found!r} is given as both {other} and {role}. Choose one.")
            names[role] = found
    taken = {role: columns.pop(name) for role, name in names.items()}
    for role in given:
        if role not in taken and (default := find(role, columns)) is not None:
            taken[role] = columns.pop(default)
    return taken


def absent(role: str, names: Iterable[str], source: Source) -> InputError:
    """The error for a table that lacks its site or count column."""
    names = [name for name in names if name != ROW_NAMES]
    nearest = difflib.get_close_matches(role, [name for name in names if name.casefold() not in ROLES], n=1)
    wide = ""
    if role == "count":
        wide = ". If each visit has a column, list those with counts=. If each row is a sighting, give the visits= made"
    return InputError(
        f"{source.title} has no {role!r} column. Name the column to use with "
        f"{role}={repr(nearest[0]) if nearest else '...'}{wide}. The columns are: {listed(names, 20)}."
    )
