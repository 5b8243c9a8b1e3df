"""What the models of linked sites share: every site takes part, whether or not it was counted."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import require, show
from nmix_jax.errors import InputError, warn
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.model import require_seasons


class LinkedPopulation(CountedPopulation):
    """A population over seasons, in which a site's next N depends on the N of other sites."""

    independent_sites: ClassVar[bool] = False

    def design(self, survey: Survey) -> Design:
        require_seasons(type(self).__name__, survey)
        return _with_gaps_filled(super().design(survey))

    def latent_axes(self, survey: Survey) -> list[pd.Index]:
        return [survey.seasons]

    def estimable(self, design: Design) -> np.ndarray:
        """A season's N needs every earlier step's covariates at every site."""
        shape = len(design.survey.sites), len(design.survey.seasons)
        steps = [p.offset.reshape(shape) for p in design.predictors.values() if p.level == "step"]
        known = np.logical_and.accumulate(np.isfinite(steps).all((0, 1)))
        return np.broadcast_to(np.insert(known[:-1], 0, True), shape)


def _with_gaps_filled(design: Design) -> Design:
    """Give the average rate to a site that lacks a covariate, as its neighbours need it up to the last count."""
    sites, seasons = len(design.survey.sites), len(design.survey.seasons)
    predictors = dict(design.predictors)
    names = []
    filled = np.zeros(sites, bool)
    for name, predictor in design.predictors.items():
        gaps = np.isnan(predictor.offset)
        if predictor.level == "step":
            gaps &= np.tile(np.arange(seasons) < design.season.max(), sites)
        if predictor.level != "visit" and gaps.any():
            matrix, offset = predictor.fitted()
            predictors[name] = replace(
                predictor,
                matrix=np.where(gaps[:, None], matrix.mean(0), predictor.matrix),
                offset=np.where(gaps, offset.mean(), predictor.offset),
            )
            names.append(name)
            filled |= gaps.reshape(sites, -1).any(1)
    if names:
        warn(
            f"Covariates of {' and '.join(names)} are unknown at {filled.sum():,} of {sites:,} sites, such as "
            f"{show(design.survey.sites[filled.argmax()])}. Those sites still act on their neighbours, with average "
            "values in the gaps."
        )
    return replace(design, predictors=predictors)


def column_name(argument: str, name: object) -> str:
    if not isinstance(name, str):
        raise InputError(f"{argument} must be the name of a column of the survey, not a {type(name).__name__}.")
    return name


def column_values(survey: Survey, name: str, role: str, by_season: bool) -> np.ndarray:
    """A column of numbers, shaped (sites, seasons) or (sites, 1). It is known for every site, if not every season."""
    name = require(name, survey.covariates, f"{role} column")
    column = survey.frame[name]
    seasons = len(survey.seasons) if by_season else 1
    if column.dtype.kind not in "iuf":
        raise InputError(f"The {role} column {name!r} must hold numbers, and has {show(column.dropna().iloc[0])}.")
    values = column.to_numpy(float, na_value=np.nan)
    known = np.isfinite(values)
    cell = (survey.site_index * seasons + survey.season_index * by_season)[known]
    table: np.ndarray = np.full(len(survey.sites) * seasons, np.nan)
    table[cell] = values[known]
    if (clashes := table[cell] != values[known]).any():
        site = survey.sites[cell[clashes.argmax()] // seasons]
        scope = "one season at " if by_season else ""
        raise InputError(f"The {role} column {name!r} has more than one value for {scope}site {show(site)}.")
    table = table.reshape(-1, seasons)
    if (absent := np.isnan(table).all(1)).any():
        raise InputError(
            f"The {role} column {name!r} has no value for site {show(survey.sites[absent.argmax()])}. Every site needs "
            "one, even a site with no counts."
        )
    return table
