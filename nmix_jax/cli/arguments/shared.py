"""The flags that several commands share, for reading a survey and for what to do with a result."""

import argparse

from nmix_jax.cli.arguments.choices import CHOICES, ROLES


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def listed(text: str) -> list[str]:
    """The items of a comma-separated list."""
    return [item.strip() for item in text.split(",")]


def add_survey_options(parser: argparse.ArgumentParser, *, visits_taken: bool = False) -> None:
    """If the command has `--visits` for something else, the file of visits is `--visits-file` only."""
    parser.add_argument("file", help="the survey: CSV, TSV, xlsx, xls, ods, Parquet, .rds or .RData")
    group = parser.add_argument_group("reading the file")
    for role in ROLES:
        group.add_argument(f"--{role}", metavar="COLUMN", help=f"the {role} column, if it has another name")
    group.add_argument(
        "--species",
        metavar="COLUMNS",
        help="a community: its column of species, its count columns (a,b,c), or FIRST:LAST",
    )
    group.add_argument("--traits", metavar="FILE", help="covariates of the species, a row for each")
    group.add_argument("--counts", metavar="COLUMNS", help="a wide file's count columns (a,b,c) or their prefix")
    group.add_argument(
        "--visit-covariates", action="append", metavar="NAME=COLUMNS", help="a wide file's visit covariate; repeatable"
    )
    group.add_argument(
        "--across", type=listed, metavar="AXES", help="what the numbers in a wide file's header are, as in season,visit"
    )
    group.add_argument(
        *(["--visits-file"] if visits_taken else ["--visits", "--visits-file"]),
        metavar="FILE",
        help="the visits made, if the survey is a list of sightings",
    )
    group.add_argument("--visits-table", metavar="TABLE", help="as --table, for the visits")
    group.add_argument("--distance", metavar="COLUMN", help="the sightings' distances, to be sorted by --breaks")
    group.add_argument("--group-size", metavar="COLUMN", help="the sightings' sizes, if groups are to be counted")
    group.add_argument("--delimiter", help="a character, or tab, space, comma or semicolon")
    group.add_argument("--text", action="append", metavar="COLUMN", help="a column to keep as text; repeatable")
    group.add_argument("--table", help="the sheet of a workbook, the object in an .RData file, or a zipped file")
    add_spelling_options(group)


def add_spelling_options(group: argparse._ArgumentGroup) -> None:
    """How cells are written, in the survey or in a table of new covariates."""
    group.add_argument("--encoding", help="such as cp1250, if it cannot be detected")
    group.add_argument("--decimal", help="the decimal mark: . or ,")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    group.add_argument("--missing", action="append", metavar="CODE", help="a further missing-value code; repeatable")


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the results as JSON")


def add_result_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    add_json_option(parser)
    group = parser.add_argument_group("results (files are CSV, .tsv or .xlsx)")
    group.add_argument("--total", action="store_true", help="also print the total abundance")
    group.add_argument(
        "--animals",
        nargs="?",
        const="mean",
        choices=["mean", "regression"],
        help="also turn totals of groups into animals",
    )
    group.add_argument("--latent", metavar="FILE", help="write each site's abundance given its counts")
    group.add_argument("--predict", action="append", metavar="NAME=FILE", help="write predictions; repeatable")
    group.add_argument("--newdata", metavar="FILE", help="predict for this table instead of the survey")
    group.add_argument("--fitted", metavar="FILE", help="write each count's expected value and residuals")
    group.add_argument("--variance-inflation", action="store_true", help="also print variance inflation factors")
    group.add_argument("--simulate", metavar="FILE", help="write a survey simulated from the result")
    group.add_argument("--growth-rates", action="store_true", help="also print the change in the total each season")
    group.add_argument("--forecast", type=int, metavar="SEASONS", help="also print the totals this many seasons ahead")
    group.add_argument("--future", metavar="FILE", help="the covariates of the forecast's steps")
    group.add_argument("--expected", metavar="FILE", help="write the expected N in each season at --newdata")
    group.add_argument("--seed", type=int, help="makes random results repeatable")
    community = parser.add_argument_group("a community")
    community.add_argument("--species-coef", metavar="FILE", help="write each species' own coefficients")
    community.add_argument("--diversity", metavar="FILE", help="write each site's richness and diversity")
    community.add_argument("--pooled", action="store_true", help="add up the species in totals")
    community.add_argument("--map-species", metavar="NAME", help="the species for --map, or for a GeoTIFF")
    region = add_grid_options(parser)
    region.add_argument(
        "--by", type=listed, metavar="COLUMNS", help="a total for each value, of --grid or else --total"
    )
    region.add_argument("--map", metavar="FILE.png", help="draw the estimate and its uncertainty")
    return group


def add_grid_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("a whole region")
    group.add_argument(
        "--grid",
        action="append",
        metavar="FILE",
        help="its cells: a table, or GeoTIFF files, each perhaps as NAME=FILE",
    )
    group.add_argument("--area", help="a cell's area in the units of density, or a column")
    group.add_argument(
        "--grid-coordinates", type=listed, metavar="X,Y", help="the columns that place a cell (default: x,y)"
    )
    return group


def add_keep_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--save", metavar="FILE", help="keep the result, for nmix show, nmix report and Python")
    group.add_argument("--report", metavar="FILE", help="write an HTML page, with checks that refit the model")


def add_replicate_options(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument("--replicates", type=int, default=default, help=f"how many (default: {default})")
    parser.add_argument("--seed", type=int, help="makes the result repeatable")
    parser.add_argument("--checkpoint", metavar="FILE", help="save progress here; the same command resumes")


def add_test_options(parser: argparse.ArgumentParser, replicates: int) -> argparse._ArgumentGroup:
    add_json_option(parser)
    group = parser.add_argument_group("goodness of fit")
    group.add_argument(
        "--replicates", type=int, default=replicates, help=f"surveys to simulate and refit (default: {replicates})"
    )
    group.add_argument("--coordinates", type=listed, metavar="X,Y", help="the two columns that place each site")
    group.add_argument("--seed", type=int, help="makes the tests repeatable")
    return group


def add_criterion_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--criterion", help=f"{CHOICES['criterion']} (default: aic, or qaic with --c-hat)")
    parser.add_argument("--c-hat", type=float, help="the overdispersion that nmix check found")
