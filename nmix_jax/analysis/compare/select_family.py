"""The procedure of Goldstein and de Valpine (2022): four N-mixture models against two GLMMs."""

from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import fill

import numpy as np
import pandas as pd

from nmix_jax.analysis.compare.comparable import converged
from nmix_jax.analysis.compare.criteria import ranking
from nmix_jax.analysis.compare.select import passed_over, select
from nmix_jax.analysis.compare.select_screen import screened
from nmix_jax.analysis.compare.select_terms import Terms, new_terms, quiet_design, shared_rows
from nmix_jax.analysis.goodness_of_fit.assess import FEWEST_REPLICATES, LEVEL, GoodnessOfFit, goodness_of_fit
from nmix_jax.analysis.goodness_of_fit.statistics import Locations, nearest_sites
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.survey import Survey
from nmix_jax.errors import warn
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.effects.summaries import component_index
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.model import Model, voiced_doubts, whole_number
from nmix_jax.models.parameter import expit

_N_MIXTURES = {
    "B-P": ("binomial", "poisson"),
    "B-NB": ("binomial", "negbin"),
    "BB-P": ("betabinomial", "poisson"),
    "BB-NB": ("betabinomial", "negbin"),
}
_GLMMS = {"GLMM-P": "poisson", "GLMM-NB": "negbin"}
_CLEAR = 2


@dataclass(frozen=True, eq=False, repr=False)
class FamilyComparison(display.Printed):
    """The result of `nmixture_vs_glmm`. Models are named for their detection and abundance, such as "BB-P".

    Attributes:
        verdict: The conclusion, in words.
        best: The fit with the lowest AIC, among any that converged.
        fits: The six fits, each with the terms that it selected.
        table: The ranking, with `log_count`, the log of the expected count at the mean site, and its error.
        slopes: The estimate and se of each site covariate's effect, on (term, model).
        checks: The goodness of fit of the best N-mixture model and of the best GLMM.
    """

    verdict: str
    best: Fit
    fits: dict[str, Fit]
    table: pd.DataFrame
    slopes: pd.DataFrame
    checks: dict[str, GoodnessOfFit]

    def _page(self) -> display.Page:
        formulas = [
            [name if not i else "", parameter, text.ljust(self._widest)]
            for name in self.table.index
            for i, (parameter, text) in enumerate(_varying(self.fits[name]).items())
        ]
        sections = [
            display.section("Ranking", self.table),
            display.Section("Terms selected", [["", "", ""], *formulas]),
        ]
        if len(self.slopes):
            sections.append(display.section("Effects of site covariates (log scale)", self.slopes))
        return display.Page("N-mixture models against GLMMs", fill(self.verdict, 100).splitlines(), (), sections)

    @property
    def _widest(self) -> int:
        return max(len(text) for fit in self.fits.values() for text in fit.model.formulas.values())


def _varying(fit: Fit) -> dict[str, str]:
    return {name: text for name, text in fit.model.formulas.items() if name in ("abundance", "detection", "mean")}


def nmixture_vs_glmm(
    survey: Survey,
    *,
    abundance: str = "~ 1",
    detection: str = "~ 1",
    site_terms: Terms = (),
    visit_terms: Terms = (),
    replicates: int = 99,
    coordinates: Locations | None = None,
    seed: Seed = None,
) -> FamilyComparison:
    """Select terms for six models of repeated counts by forward AIC, rank them, and check the best of each family.

    The N-mixtures have binomial or beta-binomial detection and Poisson or negative binomial abundance. The
    GLMMs have Poisson or negative binomial counts, a random intercept for each site, and the terms of both formulas.

    Args:
        survey: Repeated counts of a closed population.
        abundance: The terms that every model has for abundance.
        detection: The terms that every model has for detection.
        site_terms: Candidates for abundance and for detection, as a formula or a list.
        visit_terms: Candidates for detection only.
        replicates: For `goodness_of_fit`; 0 skips the tests.
        coordinates: For Moran's I, as in `goodness_of_fit`.
        seed: The same seed gives the same tests.
    """
    count = whole_number("replicates", replicates, 0)
    rng = generator(seed)
    base = Closed(abundance, detection)
    design = quiet_design(base, survey)
    if coordinates is not None:
        nearest_sites(design, coordinates)
    early = voiced_doubts(base, design)
    at_sites, at_visits = screened(design, "abundance", site_terms), screened(design, "detection", visit_terms)
    candidates = {"abundance": at_sites, "detection": at_sites + at_visits}
    survey = shared_rows(base, survey, new_terms(base, candidates))
    models: dict[str, Model] = {
        name: base.replace(observation=observation, mixture=mixture)
        for name, (observation, mixture) in _N_MIXTURES.items()
    }
    models |= {name: GLMM(_joined(abundance, detection), family=family) for name, family in _GLMMS.items()}
    fits = {}
    for name, model in models.items():
        offered = {"mean": candidates["detection"]} if name in _GLMMS else candidates
        selection = select(model, survey, new_terms(model, offered))
        fits[name] = selection.fit
        selection.fit.warnings = (*early, *selection.fit.warnings)
        for doubt in passed_over(selection):
            warn(f"{name}: {doubt.removesuffix(' See `steps`.')}")
    table = ranking(fits, "aic", None).drop(columns=["aicc", "bic"])
    settled = {name: fit for name, fit in fits.items() if converged(fit)}
    table[["log_count", "log_count_se"]] = [
        _log_expected_count(fits[name]) if name in settled else (np.nan, np.nan) for name in table.index
    ]
    leaders = [next(name for name in table.index if name in family) for family in (_N_MIXTURES, _GLMMS)]
    checks = {
        name: goodness_of_fit(fits[name], replicates=count, coordinates=coordinates, seed=rng)
        for name in leaders
        if name in settled
    }
    verdict = _verdict(table, leaders, checks)
    return FamilyComparison(verdict, fits[table.index[0]], fits, table, _slopes(settled), checks)


def _joined(abundance: str, detection: str) -> str:
    formulas = parse_formula(abundance, "abundance"), parse_formula(detection, "detection")
    parts = [part for f in formulas for part in (*f.term_labels, *f.offset_labels, *f.random_labels)]
    return "~ " + " + ".join(dict.fromkeys([*parts, "(1 | site)"]))


def _log_expected_count(fit: Fit) -> tuple[float, float]:
    """At average covariates, with its standard error: log(λp), or a GLMM's intercept plus half its variance."""
    state = state_of(fit)
    coordinates = state.problem.coordinates
    estimate = state.estimate
    gradient = np.zeros(len(state.estimate.values))
    value = 0.0
    more = np.zeros(estimate.root.shape[1])
    for name in _varying(fit):
        (row, offset), span = coordinates.centres[name], coordinates.spans[name]
        linear = row @ estimate.values[span] + offset
        value += -np.logaddexp(0, -linear) if name == "detection" else linear
        gradient[span] = row * (expit(-linear) if name == "detection" else 1)
    for position, (name, quantity) in enumerate(component_index(state.design)):
        if quantity == "sd (Intercept)" and state.design.effects[name].parameter != "detection":
            variance = np.exp(2 * estimate.mixed.hyperparameters[position])
            value += variance / 2
            more += variance * estimate.mixed.root[position]
    return float(value), float(estimate.standard_errors(gradient[None], more=more)[0])


def _slopes(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Only the terms that some N-mixture has for abundance: a GLMM does not say which of its terms those are."""
    tables = {name: fit.summary().loc["mean" if name in _GLMMS else "abundance"] for name, fit in fits.items()}
    terms = dict.fromkeys(
        term for name in tables if name in _N_MIXTURES for term in tables[name].index if term != "(Intercept)"
    )
    keys = [(term, name) for term in terms for name in fits if term in tables[name].index]
    rows = [[tables[name].at[term, column] for column in ("estimate", "se")] for term, name in keys]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=["term", "model"]), ["estimate", "se"], float)


def _verdict(table: pd.DataFrame, leaders: list[str], checks: Mapping[str, GoodnessOfFit]) -> str:
    winner, other = sorted(leaders, key=list(table.index).index)
    gap = table["delta"][other]
    if np.isnan(table["delta"][winner]):
        sentences = ["None of the six models converged, so the families cannot be compared."]
    elif np.isnan(gap):
        family = "GLMM" if other in _GLMMS else "N-mixture model"
        sentences = [f"No {family} converged, so the families cannot be compared. The best of the rest is {winner}."]
    elif gap > _CLEAR:
        family = "A GLMM" if winner in _GLMMS else "An N-mixture model"
        sentences = [f"{family} fits best: {winner} is {gap:.1f} AIC units ahead of {other}."]
    else:
        sentences = [f"Neither family is clearly better: {winner} is only {gap:.1f} AIC units ahead of {other}."]
    if table["status"][leaders[0]] == "unbounded":
        sentences.append(f"{leaders[0]} has no finite estimate of abundance, so it gives relative abundance only.")
    for name, check in checks.items():
        if check.replicates >= FEWEST_REPLICATES:
            outcome = "fails" if check.p_value <= LEVEL else "passes"
            sentences.append(f"{name} {outcome} its goodness-of-fit tests (p = {check.p_value:.2g}).")
    return " ".join(sentences)
