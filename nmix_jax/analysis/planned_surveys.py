"""Planned surveys of other sizes, with the covariates of an existing one."""

import numpy as np

from nmix_jax.data.community import whole_sites
from nmix_jax.data.design.design import Design, encoded_as
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.model import Model, design_for


def resized(model: Model, design: Design, sites: np.ndarray | None, visits: int | None) -> Design:
    """`design` with these of its real sites, each visited so many times a season. None leaves either as it is.

    Formulas keep the transforms fitted to `design`, so that coefficients keep their meaning.
    """
    if sites is not None:
        design = design.select_sites(whole_sites(design.survey, sites))
    if visits is not None and model.protocol and model.protocol.protocols:
        raise InputError("With several protocols, visits= cannot say whose visits to vary. Pass each plan as design=.")
    if visits is not None:
        design = design_for(model, encoded_as(_with_visits(design, visits), design.encodings))
    if parameter := undetermined_formula(design):
        raise InputError(f"The covariates then do not determine every term of {parameter}.")
    return design


def visits_made(design: Design, by_season: bool = True) -> np.ndarray:
    """The number of visits with a count, for each site, or site and season, that has any."""
    visits = [index[design.rows] for index in (design.survey.protocol_index, design.survey.visit_index)]
    made = np.unique([design.site, design.season, *visits], axis=1)
    return np.unique(made[: 1 + by_season], axis=1, return_counts=True)[1]


def undetermined_formula(design: Design) -> str | None:
    """A parameter whose terms the design's covariates do not all determine, if there is one."""
    for name, predictor in design.predictors.items():
        matrix = predictor.fitted()[0]
        if not np.isfinite(matrix).all() or _rank(matrix) < matrix.shape[1]:
            return name
    return None


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300))) if matrix.size else 0


def _with_visits(design: Design, visits: int) -> Survey:
    """Each site and season goes through its own visits in order, and round again if more are wanted."""
    survey = design.survey
    cell = survey.site_index * len(survey.seasons) + survey.season_index
    first = np.flatnonzero(np.diff(cell, prepend=-1) | np.diff(survey.visit_index, prepend=-1))
    counts = design.with_counts(np.zeros(len(design.rows))).survey.counts
    sizes = np.diff(first, append=len(cell))
    made = np.logical_or.reduceat(counts == 0, first)
    # A season with no counts keeps its rows, whose covariates may drive the population.
    usable = np.flatnonzero(made | ~np.isin(cell[first], cell[first][made]))
    _, begin, available = np.unique(cell[first][usable], return_index=True, return_counts=True)
    source = usable[begin[:, None] + np.arange(visits) % available[:, None]].ravel()
    rows = np.concatenate([np.arange(first[i], first[i] + sizes[i]) for i in source])
    number = np.tile(np.arange(1, visits + 1), len(begin)).repeat(sizes[source])
    return Survey.from_design(survey.frame.take(rows).assign(visit=number, count=counts[rows]).reset_index(drop=True))
