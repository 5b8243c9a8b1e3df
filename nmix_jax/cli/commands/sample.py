"""`nmix sample`."""

import argparse
import re
from typing import Any

from nmix_jax.analysis.goodness_of_fit.predictive import posterior_check
from nmix_jax.cli.arguments.shared import listed
from nmix_jax.cli.commands.keep import check_keep, keep
from nmix_jax.cli.commands.model_options import fixed_from, model_from
from nmix_jax.cli.commands.results import check_output, check_requests, deliver, show
from nmix_jax.cli.commands.survey_options import number, survey_from
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.sampling import sample
from nmix_jax.output.kinds import DRAWS
from nmix_jax.output.tables import posterior_record, write_netcdf

_SETTINGS = ("draws", "chains", "warmup", "method", "target_accept", "emulate", "checkpoint")
_DISTRIBUTIONS = (
    "Normal StudentT Cauchy Laplace Logistic Uniform HalfNormal HalfCauchy Exponential Gamma LogNormal Beta"
)


def run_sample(arguments: argparse.Namespace) -> None:
    model = model_from(arguments)
    check_keep(arguments)
    if arguments.output:
        check_output(arguments, arguments.output, DRAWS)
    if arguments.checkpoint:
        check_output(arguments, arguments.checkpoint, None)
    options = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    priors = dict(map(_prior, arguments.prior or []))
    survey = survey_from(arguments)
    check_requests(arguments, model, survey)
    result = sample(model, survey, seed=arguments.seed, priors=priors, fixed=fixed_from(arguments), **options)
    keep(arguments, result)
    if arguments.output:
        write_netcdf(result, arguments.output)
    extras = deliver(arguments, result)
    if arguments.check:
        extras["posterior_check"] = posterior_check(result, seed=arguments.seed)
    show(arguments, result, posterior_record(result), extras)


def _prior(text: str) -> tuple[Any, Any]:
    import numpyro.distributions

    parts = re.fullmatch(r"\s*([^=\[]+?)\s*(?:\[(.+)\])?\s*=\s*(\w+)\s*\((.*)\)\s*", text)
    if parts is None:
        raise InputError(f"--prior takes NAME=Distribution(numbers) or NAME[TERM]=Distribution(numbers), not {text!r}.")
    name, term, kind, numbers = parts.groups()
    if kind not in _DISTRIBUTIONS.split():
        raise unknown("distribution", kind, _DISTRIBUTIONS.split())
    values = [number("--prior", item) for item in listed(numbers) if item]
    family = getattr(numpyro.distributions, kind)
    try:
        if len(values) > len(family.arg_constraints):
            raise TypeError("too many numbers")
        return (name, term) if term else name, family(*values, validate_args=True)
    except (TypeError, ValueError) as problem:
        raise InputError(f"--prior {text!r} is not a valid {kind}: {problem}") from None
