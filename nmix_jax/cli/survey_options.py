"""The arguments that say which file to read, and how."""

import argparse
from typing import Any

from nmix_jax.data.read import read_survey
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError

_ROLES = ("site", "season", "visit", "category", "count")


def add_survey_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="the survey: CSV, TSV, xlsx, Parquet, .rds or .RData")
    group = parser.add_argument_group("reading the file")
    for role in _ROLES:
        group.add_argument(f"--{role}", metavar="COLUMN", help=f"the {role} column, if it has another name")
    group.add_argument("--counts", metavar="COLUMNS", help="a wide file's count columns (a,b,c) or their prefix")
    group.add_argument(
        "--visit-covariates", action="append", metavar="NAME=COLUMNS", help="a wide file's visit covariate; repeatable"
    )
    group.add_argument("--encoding", help="such as cp1250, if it cannot be detected")
    group.add_argument("--delimiter", help="a character, or tab, space, comma or semicolon")
    group.add_argument("--decimal", help="the decimal mark: . or ,")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    group.add_argument("--missing", action="append", metavar="CODE", help="a further missing-value code; repeatable")
    group.add_argument("--text", action="append", metavar="COLUMN", help="a column to keep as text; repeatable")
    group.add_argument("--table", help="the sheet of a workbook, or the object in an .RData file")


def survey_from(arguments: argparse.Namespace) -> Survey:
    names = (*_ROLES, "encoding", "delimiter", "decimal", "dayfirst", "missing", "text", "table")
    options: dict[str, Any] = {name: getattr(arguments, name) for name in names}
    if arguments.counts:
        options["counts"] = _columns(arguments.counts)
    if arguments.visit_covariates:
        given = assignments("--visit-covariates", arguments.visit_covariates)
        options["visit_covariates"] = {name: _columns(text) for name, text in given.items()}
    return read_survey(arguments.file, **options)


def _columns(text: str) -> str | list[str]:
    return listed(text) if "," in text else text


def listed(text: str) -> list[str]:
    """The items of a comma-separated list."""
    return [item.strip() for item in text.split(",")]


def assignments(flag: str, items: list[str] | None) -> dict[str, str]:
    """A mapping from arguments of the form NAME=VALUE."""
    for item in items or []:
        if "=" not in item:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
    return {name.strip(): value.strip() for name, value in (item.split("=", 1) for item in items or [])}


def number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None
