"""The arguments that ask for tables from a fit or a posterior, and the printing of results."""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nmix_jax.analysis.trends import forecast, growth_rates
from nmix_jax.cli.survey_options import assignments
from nmix_jax.data.read import read_table
from nmix_jax.errors import InputError, unknown
from nmix_jax.files import writable
from nmix_jax.inference.display import as_lines, section
from nmix_jax.models.model import Model
from nmix_jax.output.tables import plain, write_table


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the results as JSON")


def add_result_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    add_json_option(parser)
    group = parser.add_argument_group("results (files are CSV, .tsv or .xlsx)")
    group.add_argument("--total", action="store_true", help="also print the total abundance")
    group.add_argument("--latent", metavar="FILE", help="write each site's abundance given its counts")
    group.add_argument("--predict", action="append", metavar="NAME=FILE", help="write predictions; repeatable")
    group.add_argument("--newdata", metavar="FILE", help="predict for this table instead of the survey")
    group.add_argument("--simulate", metavar="FILE", help="write a survey simulated from the result")
    group.add_argument("--growth-rates", action="store_true", help="also print the change in the total each season")
    group.add_argument("--forecast", type=int, metavar="SEASONS", help="also print the totals this many seasons ahead")
    group.add_argument("--future", metavar="FILE", help="the covariates of the forecast's steps")
    group.add_argument("--seed", type=int, help="makes random results repeatable")
    return group


def check_requests(arguments: argparse.Namespace, model: Model) -> None:
    """Find the mistakes in the requests before the long work starts."""
    predictions = assignments("--predict", arguments.predict)
    if (arguments.newdata and not predictions) or (arguments.future and arguments.forecast is None):
        raise InputError("--newdata goes with --predict, and --future with --forecast.")
    for name in predictions:
        if name not in model.quantities():
            raise unknown("quantity to predict", name, model.quantities())
    for path in filter(None, [arguments.latent, arguments.simulate, *predictions.values()]):
        check_output(arguments, path)


def check_output(arguments: argparse.Namespace, path: str) -> None:
    """Refuse a path that cannot be written, or that is one of the inputs."""
    target = writable(path).resolve()
    for source in filter(
        None, [arguments.file, *(getattr(arguments, name, None) for name in ("newdata", "future", "neighbours"))]
    ):
        if target == Path(source).expanduser().resolve():
            raise InputError(f"Will not write over the input {source}. Choose another file name.")


def deliver(arguments: argparse.Namespace, result: Any) -> dict[str, Any]:
    """Write the files asked for, and return the tables to print."""
    if arguments.latent:
        write_table(result.latent(), arguments.latent)
    newdata = read_table(arguments.newdata) if arguments.newdata else None
    for name, path in assignments("--predict", arguments.predict).items():
        table = result.predict(name, newdata)
        write_table(table if newdata is None else pd.concat([newdata, table], axis=1), path)
    if arguments.simulate:
        write_table(result.simulate(seed=arguments.seed).to_frame(), arguments.simulate)
    tables = {"total": result.total()} if arguments.total else {}
    if arguments.growth_rates:
        tables["growth_rates"] = growth_rates(result, seed=arguments.seed)
    if arguments.forecast is not None:
        future = read_table(arguments.future) if arguments.future else None
        tables["forecast"] = forecast(result, arguments.forecast, future, seed=arguments.seed)
    return tables


def show(arguments: argparse.Namespace, text: object, record: Mapping[str, Any], extras: Mapping[str, Any]) -> None:
    """Print `text` and the extras; or with --json, the record and the extras."""
    if arguments.json:
        print(json.dumps(plain({**record, **extras}), indent=2, allow_nan=False))
        return
    print(text)
    for name, extra in extras.items():
        heading = name.replace("_", " ").capitalize()
        print("\n".join(as_lines(section(heading, extra))) if isinstance(extra, pd.DataFrame) else f"\n{extra}")
