"""`nmix diagnose`, `nmix profile` and `nmix bootstrap`."""

import argparse

from nmix_jax.analysis.diagnose.checks import diagnose
from nmix_jax.analysis.intervals.bootstrap import bootstrap
from nmix_jax.analysis.intervals.derived import derived_interval
from nmix_jax.analysis.intervals.profile_intervals import profile_intervals
from nmix_jax.cli.arguments.shared import listed
from nmix_jax.cli.commands.analysis_options import fitted
from nmix_jax.cli.commands.results import as_text, show
from nmix_jax.cli.commands.survey_options import numbers, values_of
from nmix_jax.inference.results.display import page_of
from nmix_jax.inference.results.fit import Fit
from nmix_jax.output.kinds import REPLICATES
from nmix_jax.output.tables import write_table


def run_diagnose(arguments: argparse.Namespace) -> None:
    bounds = numbers("--bounds", arguments.bounds)
    result = fitted(arguments)
    found = diagnose(result, level=arguments.level, max_abundance=bounds)
    record = {"status": result.status, "verdict": found.verdict, "severity": found.severity}
    show(arguments, found, {**record, "findings": [finding._asdict() for finding in found.findings]}, {})


def run_profile(arguments: argparse.Namespace) -> None:
    result = fitted(arguments)
    table = profile_intervals(result, arguments.parameters and listed(arguments.parameters), level=arguments.level)
    heading = f"{result.model.title}\n{100 * arguments.level:g}% profile intervals (link scale)"
    record = {"status": result.status, "level": arguments.level, "intervals": table}
    show(arguments, f"{heading}\n\n{as_text(table)}", record, {})


def run_bootstrap(arguments: argparse.Namespace) -> None:
    options = values_of(arguments, ("method", "seed", "checkpoint"))
    result = fitted(arguments, REPLICATES)
    level = arguments.level
    if arguments.total:
        result.total()  # A model with no total is refused before the long work.
    found = bootstrap(result, arguments.replicates, **options)
    if arguments.write:
        write_table(found.coef.set_axis([" ".join(label) for label in found.coef.columns], axis=1), arguments.write)
    tables = {"intervals": found.summary(level), "variance_components": found.variance_components(level)}
    if arguments.total:
        tables["total"] = derived_interval(found, Fit.total, level=level)
    tables = {name: table for name, table in tables.items() if len(table)}
    heading = [result.model.title, *page_of(found).facts, f"{100 * level:g}% percentile limits"]
    body = [f"\n{name.replace('_', ' ').capitalize()}\n{as_text(table)}" for name, table in tables.items()]
    record = {"method": found.method, "level": level, "replicates": found.status.value_counts(), **tables}
    show(arguments, "\n".join(heading + body), record, {})
