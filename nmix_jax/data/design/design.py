"""A survey as a model sees it: the rows that enter the likelihood, and a design matrix for each parameter."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.community import real_sites, site_labels, traits_of
from nmix_jax.data.design.covariance import JointCovariance
from nmix_jax.data.design.levels import Level, Request, unit_frame
from nmix_jax.data.design.predictor import Predictor, build_predictor
from nmix_jax.data.design.random_terms import Scale, TermDesign
from nmix_jax.data.formula.learnt import Encodings
from nmix_jax.data.formula.parse import Bar, Formula
from nmix_jax.data.protocols import rows_of_protocols
from nmix_jax.data.survey import Survey, with_columns
from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError, warn


@dataclass(frozen=True, eq=False)
class Design:
    """A survey, encoded for one model.

    Attributes:
        survey: The survey. That of a community is `stacked`, so each species at each site counts as a site here.
        rows: The positions of its rows that enter the likelihood, in order.
        predictors: By parameter name.
    """

    survey: Survey
    rows: np.ndarray
    predictors: Mapping[str, Predictor]

    @cached_property
    def counts(self) -> np.ndarray:
        return self.survey.counts[self.rows]

    @cached_property
    def site(self) -> np.ndarray:
        return self.survey.site_index[self.rows]

    @cached_property
    def season(self) -> np.ndarray:
        return self.survey.season_index[self.rows]

    @cached_property
    def rows_per_site(self) -> np.ndarray:
        return np.bincount(self.site, minlength=len(self.survey.sites))

    @cached_property
    def surveyed(self) -> np.ndarray:
        """The sites with at least one count in the likelihood."""
        return np.flatnonzero(self.rows_per_site)

    @cached_property
    def real_surveyed(self) -> tuple[np.ndarray, np.ndarray]:
        """The real sites with counts, and which of those each `surveyed` site is."""
        return np.unique(real_sites(self.survey)[self.surveyed], return_inverse=True)

    @property
    def n_sites(self) -> int:
        return len(self.real_surveyed[0])

    def is_of_species(self, name: str) -> bool:
        """Whether a random term's levels are the species of a community, or sets of them such as families."""
        columns = self.effects[name].term.columns
        return bool(len(self.survey.species) and columns) and self._traits.issuperset(columns)

    @cached_property
    def _traits(self) -> frozenset[str]:
        return frozenset(traits_of(self.survey).columns)

    @cached_property
    def described(self) -> np.ndarray:
        """The sites whose site covariates are known, surveyed or not. Abundance can be estimated for these."""
        sites = len(self.survey.sites)
        offsets = [p.offset.reshape(sites, -1).sum(1) for p in self.predictors.values() if p.level in ("site", "start")]
        return np.flatnonzero(np.isfinite(sum(offsets, np.zeros(sites))))

    @cached_property
    def effects(self) -> dict[str, TermDesign]:
        """Each random term at its parameter's units, by name."""
        return {random.name: random for predictor in self.predictors.values() for random in predictor.effects}

    @cached_property
    def covariance(self) -> JointCovariance:
        """That of all the random effects."""
        terms = [random.term for random in self.effects.values()]
        n_levels = tuple(len(term.levels) for term in terms)
        return JointCovariance(tuple(self.effects), n_levels, tuple(term.covariance for term in terms))

    @cached_property
    def scales(self) -> dict[str, tuple[Scale, ...]]:
        """Each random term's positive hyperparameters."""
        return {
            random.name: random.term.scales(random.matrix[predictor.used])
            for predictor in self.predictors.values()
            for random in predictor.effects
        }

    @cached_property
    def encodings(self) -> Encodings:
        """What each formula learnt from the survey, for `encoded_as`."""
        return {name: predictor.learnt().to_json() for name, predictor in self.predictors.items()}

    def site_of(self, name: str) -> np.ndarray:
        """The site of each of a parameter's units."""
        predictor = self.predictors[name]
        sites = self.survey.site_index if predictor.level == "visit" else np.arange(len(self.survey.sites))
        return sites.repeat(len(predictor.offset) // len(sites))

    def linear(
        self, coefficients: Mapping[str, np.ndarray], effects: Mapping[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """Every parameter's link-scale value for each of its units. `effects` are by term, and 0 by default."""
        values = {name: p.matrix @ coefficients[name] + p.offset for name, p in self.predictors.items()}
        for name, own in (effects or {}).items():
            values[self.effects[name].parameter] += self.effects[name].contribution(own)
        return values

    def at_rows(self, name: str, values: np.ndarray) -> np.ndarray:
        """A visit-level parameter's values for `rows`."""
        return self.predictors[name].by_copy(values)[self.rows]

    def with_counts(self, counts: np.ndarray, responses: Mapping[str, np.ndarray] | None = None) -> "Design":
        """The same design with other counts, and other `responses`, for `rows`. The other rows become missing."""

        def everywhere(values: np.ndarray) -> np.ndarray:
            filled = np.full(len(self.survey.counts), np.nan)
            filled[self.rows] = values
            return filled

        survey = self.survey.with_counts(everywhere(counts))
        columns = {name: everywhere(values) for name, values in (responses or {}).items()}
        return replace(self, survey=with_columns(survey, columns) if columns else survey)

    def select_sites(self, positions: np.ndarray) -> "Design":
        """The sites at `positions`, which may repeat, encoded as they are here. Each copy is a site of its own."""
        survey = self.survey.select_sites(positions)
        predictors = {}
        for name, predictor in self.predictors.items():
            units, site = _units_of(self.site_of(name), positions)
            frame = predictor.frame.take(units).reset_index(drop=True).assign(**site_labels(survey, site))
            used = np.flatnonzero(np.isin(units, predictor.used))
            effects = tuple(_regrouped(random, frame, used, units) for random in predictor.effects)
            matrix = predictor.matrix[units]
            offset = predictor.offset[units]
            predictors[name] = replace(predictor, frame=frame, used=used, matrix=matrix, offset=offset, effects=effects)
        rows = np.flatnonzero(np.isin(_units_of(self.survey.site_index, positions)[0], self.rows))
        return Design(survey, rows, predictors)


def _units_of(owner: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The units of each of `sites` in turn, given every unit's site in order, and each one's place in `sites`."""
    first = np.searchsorted(owner, sites)
    sizes = np.searchsorted(owner, sites, "right") - first
    place = np.repeat(np.arange(len(sites)), sizes)
    return np.arange(len(place)) + (first - np.cumsum(sizes) + sizes)[place], place


def _regrouped(random: TermDesign, frame: pd.DataFrame, used: np.ndarray, units: np.ndarray) -> TermDesign:
    term = random.term.with_levels_of(frame.take(used))
    return TermDesign(term, frame, term.codes(frame), random.matrix[units])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _EncodedSurvey(Survey):
    """Takes earlier encodings through any model's `design`, as far as `build_design`."""

    encodings: Encodings


def encoded_as(survey: Survey, encodings: Encodings) -> Survey:
    """`survey`, marked so that its design keeps the levels, centres, scales and knots of another design."""
    return _EncodedSurvey(**_survey_fields(survey), encodings=encodings)


def _survey_fields(survey: Survey) -> dict[str, Any]:
    return {part.name: getattr(survey, part.name) for part in fields(Survey)}


def build_design(survey: Survey, requests: Mapping[str, Request]) -> Design:
    """Encode each formula at its level, leaving out, with one warning, the counts that lack a covariate."""
    earlier: Encodings = {}
    if isinstance(survey, _EncodedSurvey):
        earlier = survey.encodings
        survey = Survey(**_survey_fields(survey))
    if len(survey.species) == 1:
        requests = {
            name: request._replace(formula=_of_one_species(request.formula)) for name, request in requests.items()
        }
    frames = {name: unit_frame(survey, request) for name, request in requests.items()}
    copies = {name: len(r.split.copies(survey)) if r.split else None for name, r in requests.items()}
    complete = {}
    lacking: dict[str, np.ndarray] = {}
    for name, (formula, level, _, protocols) in requests.items():
        complete[name] = np.ones(len(frames[name]), bool)
        for column in formula.columns(frames[name].columns.tolist()):
            known = ~np.asarray(pd.isna(frames[name][column].array))
            if not known.all():
                complete[name] &= known
                supported = _rows_supported(survey, level, np.asarray(known.reshape(-1, copies[name] or 1).all(1)))
                if (lost := ~supported & ~np.isnan(survey.counts) & rows_of_protocols(survey, protocols)).any():
                    lacking[column] = lost | lacking.get(column, False)
    rows = _usable_rows(survey, lacking)
    predictors = {}
    for name, request in requests.items():
        each = copies[name] or 1
        own = rows[rows_of_protocols(survey, request.protocols)[rows]]
        if not len(own):
            raise InputError(f"Every count that {name} applies to lacks a covariate: {listed(lacking)}.")
        used = (each * _units_used(survey, request.level, own)[:, None] + np.arange(each)).ravel()
        predictors[name] = build_predictor(request, copies[name], frames[name], used, complete[name], earlier.get(name))
    return Design(survey, rows, predictors)


def _of_one_species(formula: Formula) -> Formula:
    """Without the species' effects that repeat fixed terms. With one species those have no variance to estimate."""

    def repeats(bar: Bar) -> bool:
        fixed = set(bar.effects.term_labels) <= set(formula.term_labels) and formula.intercept >= bar.effects.intercept
        return bar.groups == ("species",) and fixed

    return replace(formula, random=tuple(bar for bar in formula.random if not repeats(bar)))


def _usable_rows(survey: Survey, lacking: Mapping[str, np.ndarray]) -> np.ndarray:
    """The rows with counts, but for those that are `lacking` one of these columns."""
    counted = ~np.isnan(survey.counts)
    usable = counted & ~np.any(list(lacking.values()), 0)
    missing = ", ".join(map(repr, lacking))
    if not usable.any():
        cause = f"every count lacks one of {missing}" if missing else "every count is missing"
        raise InputError(f"There is nothing to fit: {cause}.")
    if missing:
        left_out = f"Left out {(counted & ~usable).sum():,} of {counted.sum():,} counts"
        site = real_sites(survey)[survey.site_index]
        if sites := len(np.unique(site[counted])) - len(np.unique(site[usable])):
            left_out += f", including every count of {sites:,} {'sites' if sites > 1 else 'site'}"
        warn(f"{left_out}, because of missing values in {missing}.")
    return np.flatnonzero(usable)


def _rows_supported(survey: Survey, level: Level, known: np.ndarray) -> np.ndarray:
    """Which rows have all that they need, when a covariate is `known` for these units."""
    if level == "visit":
        return known
    if level in ("site", "start"):
        return known[survey.site_index]
    cells = known.reshape(len(survey.sites), -1)
    if level == "step":
        cells = np.logical_and.accumulate(np.insert(cells[:, :-1], 0, True, axis=1), axis=1)
    return cells[survey.site_index, survey.season_index]


def _units_used(survey: Survey, level: Level, rows: np.ndarray) -> np.ndarray:
    if level == "visit":
        return rows
    if level in ("site", "start"):
        return np.flatnonzero(np.bincount(survey.site_index[rows]))
    cells = np.zeros((len(survey.sites), len(survey.seasons)), bool)
    cells[survey.site_index[rows], survey.season_index[rows]] = True
    if level == "step":
        later = np.logical_or.accumulate(cells[:, ::-1], axis=1)[:, ::-1]
        cells = np.insert(later[:, 1:], cells.shape[1] - 1, False, axis=1)
    return np.flatnonzero(cells)
