"""Each command's own flags. Its `run` names the function in `nmix_jax.cli.commands` that does the work."""

import argparse
from typing import Any

from nmix_jax.cli.arguments.choices import CHOICES
from nmix_jax.cli.arguments.model import add_model_options
from nmix_jax.cli.arguments.shared import (
    add_criterion_options,
    add_grid_options,
    add_json_option,
    add_keep_options,
    add_replicate_options,
    add_result_options,
    add_spelling_options,
    add_survey_options,
    add_test_options,
    listed,
)


def add_commands(commands: Any) -> None:
    for add in (_add_fitting, _add_sampling, _add_diagnosis, _add_checking, _add_choosing, _add_design, _add_saved):
        add(commands)


def _add_fitting(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit a model by maximum likelihood")
    add_survey_options(parser)
    add_model_options(parser)
    parser.add_argument(
        "--quadrature", type=int, metavar="POINTS", help="for random effects; 1 is plain Laplace (default: as needed)"
    )
    group = add_result_options(parser)
    group.add_argument("--closure-test", action="store_true", help="also test an open model against the closed one")
    add_keep_options(group)
    parser.set_defaults(run="fit:run_fit")

    parser = commands.add_parser("example", help="fit the simulated example survey")
    parser.add_argument("--write", metavar="FILE", help="also write the survey, to see the layout or to practise on")
    add_json_option(parser)
    parser.set_defaults(run="fit:run_example")


def _add_sampling(commands: Any) -> None:
    parser = commands.add_parser("sample", help="draw from a model's posterior")
    add_survey_options(parser)
    add_model_options(parser)
    group = parser.add_argument_group("sampling")
    group.add_argument("--draws", type=int, help="to keep from each chain (default: 1000)")
    group.add_argument("--chains", type=int, help="default: 4")
    group.add_argument("--warmup", type=int, help="tuning draws for each chain (default: 400)")
    group.add_argument("--method", help="nuts (default) or variational")
    group.add_argument("--target-accept", type=float, help="nearer 1 for smaller steps")
    group.add_argument(
        "--emulate",
        action=argparse.BooleanOptionalAction,
        help="propose draws on a learnt stand-in for the likelihood (default: where that is costly)",
    )
    group.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    group.add_argument(
        "--prior",
        action="append",
        metavar="NAME=DIST",
        help="such as 'abundance=Normal(0,2)' or 'detection[wind]=Laplace(0,1)'",
    )
    group = add_result_options(parser)
    group.add_argument("--output", metavar="FILE", help="write the draws as netCDF, for ArviZ")
    group.add_argument("--check", action="store_true", help="also print posterior predictive checks")
    add_keep_options(group)
    parser.set_defaults(run="sample:run_sample")


def _add_diagnosis(commands: Any) -> None:
    parser = _add_analysis(
        commands, "diagnose", "check whether the counts determine the estimates", "diagnose:run_diagnose"
    )
    parser.add_argument("--bounds", metavar="K,K", help="bounds on N at which to refit, to compare with other software")

    parser = _add_analysis(commands, "profile", "profile-likelihood intervals", "diagnose:run_profile")
    parser.add_argument("--parameters", metavar="NAMES", help="those to profile, such as abundance (default: all)")

    parser = _add_analysis(commands, "bootstrap", "bootstrap intervals", "diagnose:run_bootstrap")
    add_replicate_options(parser, 1000)
    parser.add_argument("--method", default="parametric", help="parametric (default) or sites")
    parser.add_argument("--total", action="store_true", help="also an interval for the expected total abundance")
    parser.add_argument("--write", metavar="FILE", help="write each replicate's coefficients")


def _add_checking(commands: Any) -> None:
    # The model's options may have a --coordinates of their own, which this command's takes over.
    parser = commands.add_parser("check", help="fit a model and test its goodness of fit", conflict_handler="resolve")
    add_survey_options(parser)
    add_model_options(parser)
    group = add_test_options(parser, 199)
    group.add_argument(
        "--residuals", action="append", metavar="KIND=FILE", help=f"write residuals: {CHOICES['residuals']}; repeatable"
    )
    parser.set_defaults(run="check:run_check")


def _add_choosing(commands: Any) -> None:
    parser = commands.add_parser("compare", help="rank saved fits or posteriors")
    parser.add_argument("files", nargs="+", metavar="SAVED", help="files written by --save")
    add_criterion_options(parser)
    parser.add_argument("--folds", metavar="K", help="also cross-validate: a number of folds, or a site covariate")
    parser.add_argument("--coordinates", type=listed, metavar="X,Y", help="make each fold a region, by these columns")
    parser.add_argument("--block-size", type=float, metavar="D", help="or deal out square blocks of this side")
    parser.add_argument("--test", action="store_true", help="also test the first of two fits against the second")
    parser.add_argument("--replicates", type=int, default=0, help="simulate that test, instead of using chi-square")
    parser.add_argument(
        "--average", action="append", metavar="NAME=FILE", help="write averaged predictions; repeatable"
    )
    parser.add_argument("--newdata", metavar="FILE", help="average for this table instead of the survey")
    parser.add_argument("--seed", type=int, help="makes the folds and the simulations repeatable")
    add_json_option(parser)
    add_spelling_options(parser.add_argument_group("reading --newdata"))
    parser.set_defaults(run="choose:run_compare")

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
    add_criterion_options(parser)
    parser.add_argument("--save", metavar="FILE", help="keep the fit that is chosen")
    add_json_option(parser)
    parser.set_defaults(run="choose:run_select")

    parser = commands.add_parser("nmixture-vs-glmm", help="select and rank four N-mixture models and two GLMMs")
    add_survey_options(parser)
    for name in ("abundance", "detection"):
        parser.add_argument(f"--{name}", default="~ 1", metavar="FORMULA", help=f"{name} terms that every model has")
    parser.add_argument("--site-terms", default=(), metavar="FORMULA", help="candidates for abundance and detection")
    parser.add_argument("--visit-terms", default=(), metavar="FORMULA", help="candidates for detection only")
    parser.add_argument("--save", metavar="FILE", help="keep the best fit")
    add_test_options(parser, 99)
    parser.set_defaults(run="choose:run_families")


def _add_design(commands: Any) -> None:
    parser = _add_analysis(commands, "power", "power and precision for numbers of sites and visits", "design:run_power")
    add_replicate_options(parser, 200)
    parser.add_argument("--sites", metavar="N,N", help="the numbers of sites to try (default: the file's)")
    parser.add_argument("--visits", metavar="N,N", help="the numbers of visits to try (default: the file's)")
    parser.add_argument("--coef", action="append", metavar="NAME=B,B", help="true link-scale values; repeatable")
    parser.add_argument("--sd", action="append", metavar="GROUPING=S,S", help="random effects' spread; repeatable")
    parser.add_argument("--planned", action="store_true", help="the file is a long table of visits with no counts")
    parser.add_argument("--write", metavar="FILE", help="write the table")

    parser = _add_analysis(
        commands, "fit-many", "fit one model to each of several count columns", "design:run_many", level=False
    )
    parser.add_argument("--columns", required=True, metavar="A,B", help="the count columns, such as one a species")
    parser.add_argument("--write", metavar="FILE", help="write every fit's coefficients")


def _add_saved(commands: Any) -> None:
    parser = commands.add_parser("show", help="print a saved result, or write tables from it")
    parser.add_argument("file", metavar="SAVED", help="a file written by --save")
    add_result_options(parser)
    add_spelling_options(parser.add_argument_group("reading --newdata and --future"))
    parser.set_defaults(run="keep:run_show")

    parser = commands.add_parser("report", help="write an HTML page about a saved result")
    parser.add_argument("file", metavar="SAVED", help="a file written by --save")
    parser.add_argument("page", metavar="OUT.html", help="the page to write")
    parser.add_argument("--title", help="the page's heading (default: the saved file's name)")
    parser.add_argument("--coordinates", type=listed, metavar="X,Y", help="two columns of the survey, for a map")
    parser.add_argument("--replicates", type=int, help="simulated surveys that test the fit (default: 99; 0: no test)")
    parser.add_argument("--seed", type=int, help="for the simulations (default: 0)")
    add_grid_options(parser)
    add_spelling_options(parser.add_argument_group("reading --grid"))
    parser.set_defaults(run="keep:run_report")


def _add_analysis(commands: Any, name: str, summary: str, run: str, level: bool = True) -> argparse.ArgumentParser:
    """A command that reads a survey and a model."""
    parser = commands.add_parser(name, help=summary)
    add_survey_options(parser, visits_taken=name == "power")
    add_model_options(parser)
    add_json_option(parser)
    if level:
        parser.add_argument("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    parser.set_defaults(run=run)
    return parser
