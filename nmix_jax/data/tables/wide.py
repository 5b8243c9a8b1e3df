"""Reshape a table with one column per visit into the long form."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nmix_jax.data.tables.cells import read_counts, read_covariate
from nmix_jax.data.tables.labels import Labels
from nmix_jax.data.tables.long import LongTable, assemble, read_keys, sort_rows
from nmix_jax.data.tables.source import ROLES, ROW_NAMES, Source, as_names, find, listed, require, take_roles, tidy
from nmix_jax.data.tables.totals import check_wide_totals
from nmix_jax.data.tables.wide_guesses import doubt_guessed_counts, doubt_row_numbers, doubt_years_as_visits
from nmix_jax.errors import InputError

Columns = str | Sequence[str]
"""Column names in visit order, or the prefix that they share."""

_NUMBERED = re.compile(r"(.*?[^\d._ -])[._ -]*([0-9]{1,9})")


def families(names: Iterable[str]) -> dict[str, list[tuple[int, str]]]:
    """Numbered columns such as y.1, y_2 and Y3, in order, by the lower case of their prefix."""
    found: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            found.setdefault(match[1].casefold(), []).append((int(match[2]), name))
    return {prefix: sorted(members) for prefix, members in found.items()}


def evident_counts(names: Iterable[str]) -> str | None:
    """The prefix of the one family of columns that can only be the counts, if there is one."""
    found = {prefix: members for prefix, members in families(names).items() if len(members) > 1}
    if len(found.get("x", ())) == len(found.get("y", ())) == 2:
        del found["y"]  # x1, y1, x2, y2 are the ends of a transect.
    for prefixes in (("y", "count", "counts"), ("c", "visit", "pass")):
        if present := [prefix for prefix in prefixes if prefix in found]:
            return present[0] if len(present) == 1 else None
    return None


def wide_table(
    columns: dict[str, pd.Series],
    counts: Columns | None,
    given: Mapping[str, str | None],
    visit_covariates: Mapping[str, Columns] | None,
    source: Source,
) -> LongTable:
    """The canonical form of a table with one row per site (and season, and category)."""
    roles = take_roles(columns, {role: given.get(role) for role in ("site", "season", "category")})
    guessed = counts is None
    if counts is None and (counts := evident_counts(columns)) is None:
        raise InputError(
            "Say which columns hold the counts with counts=, as a list in visit order or as their shared "
            f"prefix. The columns are: {listed(columns, 20)}."
        )
    count_names = _resolve(counts, columns, "counts")
    count_columns = [columns.pop(name) for name in count_names]
    row_names = columns.pop(ROW_NAMES, None)
    rows = count_columns[0].index
    numbered_by_row = False
    if "site" not in roles:
        if len(roles):
            raise InputError("A table with seasons or categories needs a site column. Name it with site=.")
        roles["site"], numbered_by_row = _sites_from_rows(rows, row_names, source)
    keys = read_keys(roles, source)
    order = sort_rows(keys, roles["site"], source, wide=True)

    # Row r and visit v of the wide table are cell v * len(rows) + r of a stack of columns.
    row = np.repeat(order, len(count_names))
    visit = np.tile(np.arange(len(count_names)), len(rows))
    if "category" in keys:
        visit_first = np.lexsort([visit, *(keys[role].codes[row] for role in ("season", "site") if role in keys)])
        row, visit = row[visit_first], visit[visit_first]
    cell = visit * len(rows) + row

    stacked = {}
    others = dict(columns)
    for name, members in _visit_families(visit_covariates, count_names, columns).items():
        rules = replace(source, text=(name,)) if set(members) & set(source.text) else source
        stacked[name] = read_covariate(_stack([columns[member] for member in members], name), rules)[cell]
        others = {other: column for other, column in others.items() if other not in members}
    covariates = {name: read_covariate(column, source)[row] for name, column in others.items()}
    if clash := covariates.keys() & stacked.keys():
        raise InputError(f"{clash.pop()!r} names both a visit covariate and another column. Rename one.")
    values = [read_counts(c, source, lambda at: f"site {keys['site'].name(at)}") for c in count_columns]
    by_visit = np.column_stack(values)
    check_wide_totals(by_visit, count_columns, roles["site"], others.values(), source)
    doubt_years_as_visits(count_names)
    if guessed:
        doubt_guessed_counts(by_visit, count_names, stacked)
    if numbered_by_row:
        doubt_row_numbers(others)
    long_keys = {role: key.take(row) for role, key in keys.items()}
    long_keys["visit"] = Labels(visit, pd.Index(np.arange(1, len(count_names) + 1)))
    return assemble(long_keys, np.concatenate(values)[cell], covariates | stacked)


def _sites_from_rows(rows: pd.Index, row_names: pd.Series | None, source: Source) -> tuple[pd.Series, bool]:
    """The sites of a table with no column of them, and whether they are only the numbers of its rows."""
    labelled = source.file is None and rows.dtype.kind == "O" and rows.is_unique
    if row_names is not None:  # R and pandas write these even when they are only numbers.
        return row_names.rename("site"), not labelled and bool(row_names.astype(str).str.isdigit().all())
    sites = rows.to_flat_index() if labelled else np.arange(1, len(rows) + 1)
    return pd.Series(sites, index=rows, name="site"), not labelled


def _resolve(wanted: Columns, names: Collection[str], option: str) -> list[str]:
    """The columns that a list or a prefix stands for."""
    if not isinstance(wanted, str):
        chosen = [require(name, names, f"column in {option}") for name in as_names(wanted, option)]
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"{option} must list one different column for each visit, but it is {chosen}.")
        return chosen
    if members := families(names).get(tidy(wanted).rstrip("._ -").casefold()):
        numbers = [number for number, _ in members]
        chosen = [name for _, name in members]
        if numbers[0] > 1 or (np.diff(numbers) != 1).any():
            raise InputError(
                f"Columns {listed(chosen, 20)} are not numbered 1, 2, 3, ... If each is one visit, list them in order "
                f"in {option}. Seasons go in rows, with a season column."
            )
        return chosen
    if (single := find(wanted, names)) is None:
        raise InputError(
            f"{option}={wanted!r} matches no columns such as '{wanted}.1', '{wanted}_1' or '{wanted}1'. "
            f"The columns are: {listed(names, 20)}."
        )
    return [single]


def _visit_families(
    wanted: Mapping[str, Columns] | None, count_names: list[str], names: Collection[str]
) -> dict[str, list[str]]:
    """The columns of each visit covariate: as stated, or else those numbered just as the counts are."""
    if wanted is None:
        numbers = [int(match[2]) for name in count_names if (match := _NUMBERED.fullmatch(name))]
        if len(numbers) < len(count_names):
            numbers = list(range(1, len(count_names) + 1))
        found = {}
        for members in families(names).values():
            prefix = _NUMBERED.sub(r"\1", members[0][1])
            if len(members) > 1 and [n for n, _ in members] == sorted(numbers) and prefix not in names:
                found[prefix] = [dict(members)[number] for number in numbers]
        return found
    if not isinstance(wanted, Mapping):
        raise InputError("visit_covariates must map names to columns or prefixes, as in {'wind': 'wind'}.")
    found = {tidy(name): _resolve(spec, names, f"visit_covariates[{name!r}]") for name, spec in wanted.items()}
    for name, chosen in found.items():
        if name in ROLES:
            raise InputError(f"A visit covariate cannot be called {name!r}. Give it another name.")
        if len(chosen) != len(count_names):
            raise InputError(
                f"Visit covariate {name!r} has {len(chosen)} columns but there are {len(count_names)} "
                "columns of counts. It needs one for each visit."
            )
    return found


def _stack(parts: list[pd.Series], name: str) -> pd.Series:
    """Columns end to end. One that is wholly missing has no say in the type."""
    filled = [part for part in parts if part.notna().any()] or parts
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in filled):
        levels = list(dict.fromkeys(level for part in filled for level in part.cat.categories))
        kind = pd.CategoricalDtype(levels, ordered=all(part.cat.ordered for part in filled))
        return pd.concat([part.astype(object) for part in parts]).astype(kind).rename(name)
    if len({part.dtype for part in parts}) > 1 and any(part.dtype.kind not in "iuf" for part in parts):
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts).rename(name)
