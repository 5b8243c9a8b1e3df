"""`nmix compare`, `nmix select` and `nmix nmixture-vs-glmm`."""

import argparse
from dataclasses import asdict
from typing import Any

from nmix_jax.analysis.compare.average import model_average
from nmix_jax.analysis.compare.criteria import CRITERIA, compare
from nmix_jax.analysis.compare.cross_validate import cross_validate
from nmix_jax.analysis.compare.nested import likelihood_ratio_test
from nmix_jax.analysis.compare.select import forward_selection
from nmix_jax.analysis.compare.select_family import nmixture_vs_glmm
from nmix_jax.cli.check import add_test_options, check_record
from nmix_jax.cli.model_options import add_model_options, fixed_from, model_from
from nmix_jax.cli.results import add_json_option, check_output, filled_rows, show, write_predictions
from nmix_jax.cli.survey_options import (
    add_spelling_options,
    add_survey_options,
    by_parameter,
    newdata_from,
    survey_from,
    values_of,
)
from nmix_jax.errors import InputError
from nmix_jax.inference.results.display import as_lines, section
from nmix_jax.output.kinds import PREDICTIONS, SAVED_RESULT
from nmix_jax.output.storage import load, save
from nmix_jax.output.tables import fit_record


def register(commands: Any) -> None:
    parser = commands.add_parser("compare", help="rank saved fits or posteriors")
    parser.add_argument("files", nargs="+", metavar="SAVED", help="files written by --save")
    _add_criterion_options(parser)
    parser.add_argument("--folds", metavar="K", help="also cross-validate: a number of folds, or a site covariate")
    parser.add_argument("--test", action="store_true", help="also test the first of two fits against the second")
    parser.add_argument("--replicates", type=int, default=0, help="simulate that test, instead of using chi-square")
    parser.add_argument(
        "--average", action="append", metavar="NAME=FILE", help="write averaged predictions; repeatable"
    )
    parser.add_argument("--newdata", metavar="FILE", help="average for this table instead of the survey")
    parser.add_argument("--seed", type=int, help="makes the folds and the simulations repeatable")
    add_json_option(parser)
    add_spelling_options(parser.add_argument_group("reading --newdata"))
    parser.set_defaults(run=_compare)

    parser = commands.add_parser("select", help="choose a model's terms by forward selection")
    add_survey_options(parser)
    add_model_options(parser)
    parser.add_argument(
        "--candidates",
        action="append",
        required=True,
        metavar="NAME=TERMS",
        help="terms that a parameter may gain, as in 'abundance=elev + forest'; repeatable",
    )
    _add_criterion_options(parser)
    parser.add_argument("--save", metavar="FILE", help="keep the fit that is chosen")
    add_json_option(parser)
    parser.set_defaults(run=_select)

    parser = commands.add_parser("nmixture-vs-glmm", help="select and rank four N-mixture models and two GLMMs")
    add_survey_options(parser)
    for name in ("abundance", "detection"):
        parser.add_argument(f"--{name}", default="~ 1", metavar="FORMULA", help=f"{name} terms that every model has")
    parser.add_argument("--site-terms", default=(), metavar="FORMULA", help="candidates for abundance and detection")
    parser.add_argument("--visit-terms", default=(), metavar="FORMULA", help="candidates for detection only")
    parser.add_argument("--save", metavar="FILE", help="keep the best fit")
    add_test_options(parser, 99)
    parser.set_defaults(run=_families)


def _add_criterion_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--criterion", help=f"{', '.join(CRITERIA)} (default: aic, or qaic with --c-hat)")
    parser.add_argument("--c-hat", type=float, help="the overdispersion that nmix check found")


def _compare(arguments: argparse.Namespace) -> None:
    averages = by_parameter("--average", arguments.average)
    weighting = _weighting(arguments)
    if arguments.test and len(arguments.files) != 2:
        raise InputError("--test needs two fits: the smaller model, then the larger.")
    if (arguments.replicates and not arguments.test) or (arguments.newdata and not averages):
        raise InputError("--replicates belongs with --test, and --newdata with --average.")
    for path in averages.values():
        check_output(arguments, path, PREDICTIONS)
    fits: dict[str, Any] = {file: load(file) for file in arguments.files}
    table = compare(fits, **weighting)
    extras: dict[str, Any] = {}
    if arguments.folds:
        folds = int(arguments.folds) if arguments.folds.isdecimal() else arguments.folds
        extras["cross_validation"] = cross_validate(fits, folds=folds, seed=arguments.seed)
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


def _select(arguments: argparse.Namespace) -> None:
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


def _families(arguments: argparse.Namespace) -> None:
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
