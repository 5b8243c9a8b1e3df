"""`nmix power` and `nmix fit-many`."""

import argparse
from typing import Any

import pandas as pd

from nmix_jax.analysis.power import power
from nmix_jax.cli.arguments.shared import listed
from nmix_jax.cli.commands.analysis_options import check_before_fitting, fitted
from nmix_jax.cli.commands.model_options import fixed_from, model_from
from nmix_jax.cli.commands.results import as_text, show
from nmix_jax.cli.commands.survey_options import assignments, by_parameter, columns_from, numbers, values_of
from nmix_jax.data.survey import from_table
from nmix_jax.data.tables.long import long_table
from nmix_jax.data.tables.source import KEYS, ROLES, find
from nmix_jax.errors import InputError
from nmix_jax.inference.optimise.batch import FailedFit
from nmix_jax.inference.optimise.many import fit_many
from nmix_jax.inference.results.fit import Fit
from nmix_jax.output.kinds import COEFFICIENTS, POWER
from nmix_jax.output.tables import fit_record, write_table


def run_power(arguments: argparse.Namespace) -> None:
    def vectors(option: str, given: dict[str, str]) -> dict[str, Any] | None:
        return {name: numbers(f"{option} {name}", text) for name, text in given.items()} or None

    options = values_of(arguments, ("replicates", "level", "seed", "checkpoint"))
    options |= {name: numbers(f"--{name}", getattr(arguments, name)) for name in ("sites", "visits")}
    options["coef"] = vectors("--coef", by_parameter("--coef", arguments.coef))
    options["sd"] = vectors("--sd", assignments("--sd", arguments.sd))
    if arguments.planned:
        check_before_fitting(arguments, POWER)
        columns, source = columns_from(arguments)
        design = from_table(long_table(columns, values_of(arguments, ROLES), source, planned=True))
        table = power(model_from(arguments), design=design, fixed=fixed_from(arguments), **options)
    else:
        table = power(fitted(arguments, POWER), **options)
    if arguments.write:
        write_table(table, arguments.write)
    show(arguments, as_text(table), {"replicates": arguments.replicates, "level": arguments.level, "power": table}, {})


def run_many(arguments: argparse.Namespace) -> None:
    if arguments.count or arguments.counts:
        raise InputError("fit-many takes its count columns from --columns. Leave out --count and --counts.")
    check_before_fitting(arguments, COEFFICIENTS)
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
