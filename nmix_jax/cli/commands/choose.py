"""`nmix compare`, `nmix select` and `nmix nmixture-vs-glmm`."""

import argparse
from dataclasses import asdict
from typing import Any

from nmix_jax.analysis.compare.average import model_average
from nmix_jax.analysis.compare.criteria import compare
from nmix_jax.analysis.compare.cross_validate import cross_validate
from nmix_jax.analysis.compare.nested import likelihood_ratio_test
from nmix_jax.analysis.compare.select import forward_selection
from nmix_jax.analysis.compare.select_family import nmixture_vs_glmm
from nmix_jax.cli.commands.check import check_record
from nmix_jax.cli.commands.model_options import fixed_from, model_from
from nmix_jax.cli.commands.results import check_output, filled_rows, show, write_predictions
from nmix_jax.cli.commands.survey_options import by_parameter, newdata_from, survey_from, values_of
from nmix_jax.errors import InputError
from nmix_jax.inference.results.display import as_lines, section
from nmix_jax.output.kinds import PREDICTIONS, SAVED_RESULT
from nmix_jax.output.storage import load, save
from nmix_jax.output.tables import fit_record


def run_compare(arguments: argparse.Namespace) -> None:
    averages = by_parameter("--average", arguments.average)
    weighting = _weighting(arguments)
    if arguments.test and len(arguments.files) != 2:
        raise InputError("--test needs two fits: the smaller model, then the larger.")
    if (arguments.replicates and not arguments.test) or (arguments.newdata and not averages):
        raise InputError("--replicates belongs with --test, and --newdata with --average.")
    if (arguments.coordinates or arguments.block_size) and not arguments.folds:
        raise InputError("--coordinates and --block-size belong with --folds.")
    for path in averages.values():
        check_output(arguments, path, PREDICTIONS)
    fits: dict[str, Any] = {file: load(file) for file in arguments.files}
    table = compare(fits, **weighting)
    extras: dict[str, Any] = {}
    if arguments.folds:
        folds = int(arguments.folds) if arguments.folds.isdecimal() else arguments.folds
        extras["cross_validation"] = cross_validate(
            fits, folds=folds, **values_of(arguments, ("coordinates", "block_size", "seed"))
        )
    if arguments.test:
        smaller, larger = map(fits.__getitem__, arguments.files)
        test = likelihood_ratio_test(smaller, larger, replicates=arguments.replicates, seed=arguments.seed)
        extras["test"] = asdict(test) if arguments.json else test
    newdata = newdata_from(arguments, arguments.newdata, fits[arguments.files[0]].survey)
    for name, path in averages.items():
        write_predictions(model_average(fits, name, filled_rows(newdata), **weighting), newdata, path)
    show(arguments, "\n".join(as_lines(section("Ranking", table))[1:]), {"ranking": table}, extras)


def _weighting(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"criterion": arguments.criterion, "c_hat": arguments.c_hat}


def run_select(arguments: argparse.Namespace) -> None:
    model = model_from(arguments)
    candidates: dict[str, list[str]] = {}
    for item in arguments.candidates:
        for name, terms in by_parameter("--candidates", [item]).items():
            candidates.setdefault(name, []).append(terms)
    if arguments.save:
        check_output(arguments, arguments.save, SAVED_RESULT)
    survey = survey_from(arguments)
    fixed = fixed_from(arguments)
    selection = forward_selection(model, survey, candidates, fixed=fixed, **_weighting(arguments))
    if arguments.save:
        save(selection.fit, arguments.save)
    show(arguments, selection, {**fit_record(selection.fit), "steps": selection.steps}, {})


def run_families(arguments: argparse.Namespace) -> None:
    if arguments.save:
        check_output(arguments, arguments.save, SAVED_RESULT)
    names = "abundance", "detection", "site_terms", "visit_terms", "replicates", "coordinates", "seed"
    result = nmixture_vs_glmm(survey_from(arguments), **values_of(arguments, names))
    if arguments.save:
        save(result.best, arguments.save)
    record = {
        "verdict": result.verdict,
        "ranking": result.table,
        "slopes": result.slopes,
        "checks": {name: check_record(check) for name, check in result.checks.items()},
        "fits": {name: fit_record(fit) for name, fit in result.fits.items()},
    }
    show(arguments, result, record, {})
