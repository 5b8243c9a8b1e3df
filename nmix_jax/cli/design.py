"""`nmix power` and `nmix fit-many`."""

import argparse
from typing import Any

import pandas as pd

from nmix_jax.analysis.power import power
from nmix_jax.cli.analysis_options import (
    add_command,
    add_replicate_options,
    add_write_option,
    check_before_fitting,
    fitted,
)
from nmix_jax.cli.model_options import fixed_from, model_from
from nmix_jax.cli.results import as_text, show
from nmix_jax.cli.survey_options import assignments, by_parameter, columns_from, listed, numbers, values_of
from nmix_jax.data.survey import from_table
from nmix_jax.data.tables.long import long_table
from nmix_jax.data.tables.source import KEYS, ROLES, find
from nmix_jax.errors import InputError
from nmix_jax.inference.optimise.batch import FailedFit
from nmix_jax.inference.optimise.many import fit_many
from nmix_jax.inference.results.fit import Fit
from nmix_jax.output.kinds import COEFFICIENTS, POWER
from nmix_jax.output.tables import fit_record, write_table


def register(commands: Any) -> None:
    parser = add_command(commands, "power", "power and precision for numbers of sites and visits", _power)
    add_replicate_options(parser, 200)
    parser.add_argument("--sites", metavar="N,N", help="the numbers of sites to try (default: the file's)")
    parser.add_argument("--visits", metavar="N,N", help="the numbers of visits to try (default: the file's)")
    parser.add_argument("--coef", action="append", metavar="NAME=B,B", help="true link-scale values; repeatable")
    parser.add_argument("--sd", action="append", metavar="GROUPING=S,S", help="random effects' spread; repeatable")
    parser.add_argument("--planned", action="store_true", help="the file is a long table of visits with no counts")
    add_write_option(parser, POWER, "write the table")

    parser = add_command(commands, "fit-many", "fit one model to each of several count columns", _many, level=False)
    parser.add_argument("--columns", required=True, metavar="A,B", help="the count columns, such as one a species")
    add_write_option(parser, COEFFICIENTS, "write every fit's coefficients")


def _power(arguments: argparse.Namespace) -> None:
    def vectors(option: str, given: dict[str, str]) -> dict[str, Any] | None:
        return {name: numbers(f"{option} {name}", text) for name, text in given.items()} or None

    options = values_of(arguments, ("replicates", "level", "seed", "checkpoint"))
    options |= {name: numbers(f"--{name}", getattr(arguments, name)) for name in ("sites", "visits")}
    options["coef"] = vectors("--coef", by_parameter("--coef", arguments.coef))
    options["sd"] = vectors("--sd", assignments("--sd", arguments.sd))
    if arguments.planned:
        check_before_fitting(arguments)
        columns, source = columns_from(arguments)
        design = from_table(long_table(columns, values_of(arguments, ROLES), source, planned=True))
        table = power(model_from(arguments), design=design, fixed=fixed_from(arguments), **options)
    else:
        table = power(fitted(arguments), **options)
    if arguments.write:
        write_table(table, arguments.write)
    show(arguments, as_text(table), {"replicates": arguments.replicates, "level": arguments.level, "power": table}, {})


def _many(arguments: argparse.Namespace) -> None:
    if arguments.count or arguments.counts:
        raise InputError("fit-many takes its count columns from --columns. Leave out --count and --counts.")
    check_before_fitting(arguments)
    model = model_from(arguments)
    columns = listed(arguments.columns)
    cells, source = columns_from(arguments, columns)
    # One species' bad cell must not stop the others, so it is their covariate only if a formula mentions it.
    apart = {find(column, cells) for column in columns if not any(column in text for text in model.formulas.values())}
    surveys, unread = {}, {}
    for column in columns:
        own = {name: cells[name] for name in cells if name not in apart - {find(column, cells)}}
        try:
            surveys[column] = from_table(long_table(own, {**values_of(arguments, KEYS), "count": column}, source))
        except InputError as error:
            unread[column] = FailedFit((str(error),))
    if not surveys:
        raise InputError(unread[columns[0]].warnings[0])
    found = fit_many(model, surveys, fixed=fixed_from(arguments)) | unread
    results = {column: found[column] for column in columns}
    fits = {column: result for column, result in results.items() if isinstance(result, Fit)}
    if arguments.write and fits:
        tables = {column: fit.summary().assign(status=fit.status) for column, fit in fits.items()}
        write_table(pd.concat(tables, names=["column"]), arguments.write)
    records = {
        column: fit_record(result) if isinstance(result, Fit) else {"status": "failed", "warnings": result.warnings}
        for column, result in results.items()
    }
    overview = pd.DataFrame(records).T.reindex(columns=["status", "loglik", "aic"]).infer_objects()
    notes = [f"{column}: {warning}" for column, result in results.items() for warning in result.warnings]
    details = [f"{column}\n{as_text(fit.summary()[['estimate', 'se']])}" for column, fit in fits.items()]
    show(arguments, "\n\n".join([model.title, as_text(overview), *notes, *details]), {"fits": records}, {})
