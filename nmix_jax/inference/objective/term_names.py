"""Values that users name by term, put in a formula's order even if the names are spelt as other software does."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from nmix_jax.errors import InputError, unknown, warn

Value = TypeVar("Value")


def matched(
    name: str, terms: Sequence[str], named: Mapping[str, Value], levels: Mapping[str, Sequence[str]]
) -> list[Value]:
    """The value of each term. Names that match no term fill the terms that are left, in order and with a warning."""
    known = set(terms)
    respelt = {_own_spelling(name, term, known, levels): term for term in named if term not in known}
    meant = {term: stray for term, stray in respelt.items() if term in known and term not in named}
    placed = set(meant.values())
    strays = [term for term in named if term not in known and term not in placed]
    lacking = [term for term in terms if term not in named and term not in meant]
    if len(strays) > len(lacking):
        raise unknown(f"term of {name}", strays[0], terms)
    if len(lacking) > len(strays):
        raise InputError(f"{name} needs a value for each of {listed(terms)}, and has none for {listed(lacking)}.")
    meant |= dict(zip(lacking, strays, strict=True))
    if meant:
        warn(
            f"{name} has no term {listed(list(meant.values()))}, so that was taken to mean {listed(list(meant))}. "
            "Use the formula's own names, or a plain list in formula order."
        )
    return [named[meant.get(term, term)] for term in terms]


def _own_spelling(name: str, term: str, terms: set[str], levels: Mapping[str, Sequence[str]]) -> str:
    """`belt_mid` or `belt[T.mid]` as `beltmid`. A level that has no coefficient here is refused."""
    known = {part for own in terms for part in own.split(":")}
    parts = []
    for part in str(term).split(":"):
        factor = max((factor for factor in levels if part.startswith(factor)), key=len, default=None)
        if factor is None or part in known or part == factor:
            parts.append(part)
            continue
        suffix = part.removeprefix(factor)
        written = re.sub(r"^\[(?:T\.)?(.*)\]$|^[ ._=]+(.*)$", r"\1\2", suffix)
        level = next((level for level in levels[factor] if level.casefold() == written.casefold()), None)
        if level is not None and factor + level in known:
            parts.append(factor + level)
        elif level is None and suffix[0] in " ._":  # As in belt_effect, which need not be a level at all.
            parts.append(part)
        else:
            raise InputError(
                f"{name} has no term {term!r} here, where the levels of {factor} are {listed(levels[factor])}, with "
                "the reference first. Give the design the levels that the coefficients were fitted with, in their "
                "order."
            )
    return ":".join(parts)


def listed(names: Sequence[str]) -> str:
    return ", ".join([*map(repr, names[:12]), "..."] if len(names) > 12 else map(repr, names))
