"""Whether a covariate belongs to the site, the season or the visit, and its value for each of them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.community import crossed, real_sites, site_labels, species_of
from nmix_jax.data.design.split import Split
from nmix_jax.data.formula.parse import Formula, parse_formula
from nmix_jax.data.formula.syntax import quote
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import find, show
from nmix_jax.errors import unknown

Level = Literal["site", "start", "season", "step", "visit"]
"""What a parameter has one value for.

"site" and "start" have a unit per site, and "start" may read a covariate of the first season. "season" and
"step" have a unit per site and season, site by site; a step leads out of its season. "visit" has a unit
per row of the survey.
"""


class Request(NamedTuple):
    """What a model asks for one parameter. With `protocols`, only their rows need it."""

    formula: Formula
    level: Level
    split: Split | None = None
    protocols: tuple[str, ...] = ()


def unit_frame(survey: Survey, request: Request) -> pd.DataFrame:
    """The columns that the formula reads, with one row for each unit. Unknown values are missing."""
    formula, level, split, _ = request
    supplied = split.supplies(survey) if split else ()
    columns = formula.columns([*(name for name in survey.frame.columns.tolist() if name != "count"), *supplied])
    surveyed = [column for column in columns if column not in supplied]
    frame = survey.frame if level == "visit" else _frame(survey, formula, level, surveyed)
    return split.apply(survey, frame) if split else frame


def _frame(survey: Survey, formula: Formula, level: Level, columns: list[str]) -> pd.DataFrame:
    sites = len(survey.sites)
    seasons = len(survey.seasons)
    table = site_labels(survey)
    if level in ("season", "step"):
        table = site_labels(survey, np.arange(sites).repeat(seasons))
        table["season"] = survey.seasons.take(np.tile(np.arange(seasons), sites))
    for name in columns:
        if name not in table:
            rows = _source_rows(survey, formula, name, level)
            table[name] = survey.frame[name].array.take(rows, allow_fill=True)
    return pd.DataFrame(table, copy=False)


def unit_index(survey: Survey, level: Level) -> pd.Index:
    """The labels of the units of `level`."""
    if level == "visit":
        return pd.MultiIndex.from_frame(survey.frame[survey.keys])
    if level in ("season", "step"):
        return crossed(survey.sites, survey.seasons)
    return survey.sites


def _source_rows(survey: Survey, formula: Formula, name: str, level: Level) -> np.ndarray:
    """For each unit, a row of the survey that holds its value of the column, or −1."""
    column = survey.frame[name]
    sites = len(survey.sites)
    seasons = len(survey.seasons)
    if column.dtype == np.float64:
        values = column.to_numpy()
        known = np.flatnonzero(~np.isnan(values))
    else:
        values = pd.factorize(column)[0]
        known = np.flatnonzero(values >= 0)

    def examples(group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
        """A row for each group, and the rows that disagree with their group's."""
        member = group[known]
        example = np.full(groups, -1)
        example[member] = known
        return example, known[values[example[member]] != values[known]]

    by_site, clashes = examples(survey.site_index, sites)
    if not len(clashes):
        # A species with no rows at a site still has its own traits there, and that site's covariates.
        absent = np.bincount(survey.site_index, minlength=sites) == 0
        for group in (species_of(survey), real_sites(survey)) if len(survey.species) and absent.any() else ():
            by_group, others = examples(group[survey.site_index], group.max() + 1)
            if not len(others):
                by_site = np.where(absent, by_group[group], by_site)
                break
        return by_site if level in ("site", "start") else by_site.repeat(seasons)
    by_cell, visit_clashes = examples(survey.site_index * seasons + survey.season_index, sites * seasons)
    if level == "site" or len(visit_clashes):
        row = (visit_clashes if len(visit_clashes) else clashes)[0]
        if len(visit_clashes):
            example = by_cell[survey.site_index[row] * seasons + survey.season_index[row]]
            _require_protocols_agree(survey, formula, name, [row, example])
        scope = "site" if level == "site" or seasons == 1 else "site and season"
        raise formula.error(
            f"{name!r} changes between {'visits' if len(visit_clashes) else 'seasons'} (at site "
            f"{survey.frame['site'].iloc[row]}, for one), but {formula.parameter} has one value for each "
            f"{scope}. Move it to the detection formula, or use its mean for the {scope}."
        )
    by_season, clashes = examples(survey.season_index, seasons)
    if not len(clashes):
        by_cell = np.tile(by_season, sites)
    return by_cell[::seasons] if level == "start" else by_cell


def _require_protocols_agree(survey: Survey, formula: Formula, name: str, rows: list[int]) -> None:
    """Given two rows of one site whose values should be the same."""
    column = find("protocol", survey.covariates)
    if column and column != name and len(protocols := survey.frame[column].take(rows).dropna().unique()) > 1:
        one, other = map(show, survey.frame[name].take(rows))
        raise formula.error(
            f"At site {survey.frame['site'].iloc[rows[0]]}, {name!r} is {one} for the protocol {show(protocols[0])} "
            f"and {other} for {show(protocols[1])}, but {formula.parameter} has one value there. Make them agree, or "
            "if they are different plots, give them different labels."
        )


def site_columns(survey: Survey, names: Sequence[str], argument: str) -> pd.DataFrame:
    """The covariates that an argument names, with a row for each site."""
    for name in names:
        if name not in (*survey.sites.names, *survey.covariates):
            raise unknown(f"column in {argument}", name, survey.covariates)
    formula = parse_formula(" + ".join(["1", *map(quote, names)]), argument)
    return unit_frame(survey, Request(formula, "site"))[list(names)]
