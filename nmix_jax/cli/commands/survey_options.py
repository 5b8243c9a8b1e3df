"""Reading the files that the arguments name, and the lists and numbers that they spell out."""

import argparse
import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

from nmix_jax.cli.arguments.shared import flag, listed
from nmix_jax.data.read.files import read_survey
from nmix_jax.data.read.formats import read_columns
from nmix_jax.data.read.newdata import read_newdata
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import KEYS, ROLES, Source, find, require
from nmix_jax.errors import FitWarning, InputError

_SPELLING = ("encoding", "decimal", "dayfirst", "missing")
_READING = (*_SPELLING, "delimiter", "text", "table")


def survey_from(arguments: argparse.Namespace) -> Survey:
    options = values_of(arguments, (*ROLES, *_READING, "across", "visits_table", "distance", "group_size"))
    options["visits"] = _visits_file(arguments)
    options["breaks"] = numbers("--breaks", getattr(arguments, "breaks", None))
    options["traits"] = arguments.traits
    if arguments.species:
        options["species"] = _species(arguments)
    if arguments.counts:
        options["counts"] = _columns(arguments.counts)
    if arguments.visit_covariates:
        given = assignments("--visit-covariates", arguments.visit_covariates)
        options["visit_covariates"] = {name: _columns(text) for name, text in given.items()}
    return read_survey(arguments.file, **options)


def _species(arguments: argparse.Namespace) -> str | list[str]:
    """A column's name; a list, which may end in a comma; or the columns from one to another."""
    text: str = arguments.species
    if "," in text or ":" not in text:
        return list(filter(None, listed(text))) if "," in text else text
    ends = text.split(":", 1)
    names = list(read_columns(arguments.file, ends, **values_of(arguments, _READING))[0])
    if find(text, names):
        return text
    first, last = (names.index(require(end, names, "column in --species")) for end in ends)
    return names[first : last + 1]


def _visits_file(arguments: argparse.Namespace) -> str | None:
    return arguments.visits_file if "visits_file" in arguments else arguments.visits


def columns_from(arguments: argparse.Namespace, expected: Iterable[str] = ()) -> tuple[dict[str, pd.Series], Source]:
    """The columns of a long table, for a command that makes its surveys in its own way."""
    others = values_of(
        arguments,
        ("counts", "visit_covariates", "across", "visits_table", "distance", "species", "traits", "group_size"),
    )
    for name in (name for name, value in {**others, "visits_file": _visits_file(arguments)}.items() if value):
        raise InputError(f"This needs a long table, with a row for each visit. Leave out {flag(name)}.")
    names = [*ROLES, *filter(None, values_of(arguments, ROLES).values()), *expected]
    return read_columns(arguments.file, names, **values_of(arguments, _READING))


def newdata_from(arguments: argparse.Namespace, path: str | None, survey: Survey) -> pd.DataFrame | None:
    """The covariates at `path`. It may be written otherwise than the survey, so the flags settle only its doubts."""
    if not path:
        return None
    given = {key: getattr(arguments, key, None) for key in KEYS}
    try:
        with warnings.catch_warnings(action="error", category=FitWarning):
            return read_newdata(path, survey, given, missing=arguments.missing)
    except (InputError, FitWarning):
        return read_newdata(path, survey, given, **values_of(arguments, _SPELLING))


def _columns(text: str) -> str | list[str]:
    return listed(text) if "," in text else text


def values_of(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def assignments(option: str, items: list[str] | None) -> dict[str, str]:
    """A mapping from arguments of the form NAME=VALUE."""
    found = {}
    for item in items or []:
        name, _, value = (part.strip() for part in item.partition("="))
        if not (name and value):
            raise InputError(f"{option} takes NAME=VALUE, not {item!r}.")
        if name in found:
            raise InputError(f"{option} is given {name!r} twice. Keep one.")
        found[name] = value
    return found


def by_parameter(option: str, items: list[str] | None) -> dict[str, str]:
    """`assignments` to the package's own names, which may be spelt as their flags are: zero-inflation."""
    parts = (item.partition("=") for item in items or [])
    return assignments(option, [name.replace("-", "_") + sign + value for name, sign, value in parts])


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, not {text!r}.") from None


def numbers(option: str, text: str | None) -> Any:
    """The numbers in a comma-separated list, or None."""
    return None if text is None else [number(option, item) for item in listed(text)]
