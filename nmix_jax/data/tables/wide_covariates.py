"""The covariates of a wide table that run across its columns, as its counts do."""

from collections.abc import Collection, Mapping

import pandas as pd

from nmix_jax.data.tables.across import Across, Columns, Parts, families, parts_of, resolve
from nmix_jax.data.tables.source import ROLES, listed, tidy
from nmix_jax.errors import InputError

Members = list[str | None]
"""For each column of counts, the column with a covariate's value there, if any."""


def covariates_across(
    wanted: Mapping[str, Columns] | None, across: Across, names: Collection[str]
) -> dict[str, Members]:
    """The columns of each such covariate: as stated, or else those numbered as the counts are."""
    if wanted is None:
        return {name: members for name, members in _numbered_alike(across, names).items() if name not in names}
    if not isinstance(wanted, Mapping):
        raise InputError("visit_covariates must map names to columns or prefixes, as in {'wind': 'wind'}.")
    found: dict[str, Members] = {}
    for key, columns in wanted.items():
        name = tidy(key)
        if name in ROLES:
            raise InputError(f"A visit covariate cannot be called {name!r}. Give it another name.")
        chosen, in_turn = resolve(columns, names, f"visit_covariates[{key!r}]")
        by_position = in_turn and len(chosen) == len(across.names)
        matched = [list(chosen)] if by_position else list(_numbered_alike(across, chosen).values())
        if len(matched) != 1:
            raise InputError(
                f"Visit covariate {name!r} has {len(chosen)} columns but there are {len(across.names)} "
                "columns of counts. It needs one for each visit."
            )
        found[name] = list(matched[0])
    return found


def _numbered_alike(across: Across, names: Collection[str]) -> dict[str, Members]:
    """Those with all of a count column's numbers, then those with fewer, such as rain.2004 beside y.2004.1."""
    found: dict[str, Members] = {}
    left = list(names)
    for width in range(len(across.labels), 0, -1):
        for prefix, columns in _by_prefix(left, width).items():
            if (members := _aligned(columns, across)) is not None and prefix not in found:
                found[prefix] = members
                left = [name for name in left if name not in columns.values()]
    return found


def _by_prefix(names: Collection[str], width: int) -> dict[str, dict[tuple[int, ...], str]]:
    """The names that end in `width` numbers, by those numbers. A prefix is spelt as in its lowest-numbered column."""
    grouped: dict[str, list[tuple[Parts, str]]] = {}
    for name in names:
        if (parts := parts_of(name, width)) and parts.prefix:
            grouped.setdefault(parts.prefix.casefold(), []).append((parts, name))
    found = {}
    for members in grouped.values():
        columns = {parts.numbers: name for parts, name in members}
        if len(columns) == len(members) > 1:
            found[min(members, key=lambda member: member[0].numbers)[0].prefix] = columns
    return found


def _aligned(columns: Mapping[tuple[int, ...], str], across: Across) -> Members | None:
    """A family's columns in the order of the counts', if its numbers are those of some of their axes."""
    axes = list(across.labels)
    width = len(next(iter(columns)))
    fitting = {}
    for first in range(len(axes) - width + 1):
        own = [numbers[first : first + width] for numbers in across.numbers]
        # A covariate may skip some seasons, if its numbers cannot be mistaken for anything else.
        telling = "season" in axes[first : first + width] and (width > 1 or min(own)[0] > 1000)
        if set(own) == columns.keys() or (telling and set(own) > columns.keys()):
            fitting[axes[first]] = [columns.get(numbers) for numbers in own]
    if len(fitting) > 1:
        words = next(filter(None, (parts_of(name, width) for name in columns.values()))).words
        named = [axis for axis in fitting if words[0] and axis.startswith(words[0])]
        if len(named) != 1:
            raise InputError(
                f"Columns {listed(columns.values())} could go by {' or by '.join(fitting)}. Put that word before "
                f"each number, as in x.{next(iter(fitting))}1, or give them all the numbers of the counts."
            )
        return fitting[named[0]]
    return next(iter(fitting.values()), None)


def replaced_columns(found: Mapping[str, Members], across: Across, stated: bool) -> set[str]:
    """The columns that are no longer covariates of their own.

    Beside visits alone, x1.1 and x1.2 may as well be two covariates of the site, so they stay.
    """
    members = {name for own in found.values() for name in own if name is not None}
    if stated or list(across.labels) != ["visit"]:
        return members
    return {name for family in families(members).values() for _, name in family}


def stack(parts: list[pd.Series], name: str) -> pd.Series:
    """Columns end to end. One that is wholly missing has no say in the type."""
    filled = [part for part in parts if part.notna().any()] or parts
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in filled):
        levels = list(dict.fromkeys(level for part in filled for level in part.cat.categories))
        kind = pd.CategoricalDtype(levels, ordered=all(part.cat.ordered for part in filled))
        return pd.concat([part.astype(object) for part in parts]).astype(kind).rename(name)
    if len({part.dtype for part in parts}) > 1 and any(part.dtype.kind not in "iuf" for part in parts):
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts).rename(name)
