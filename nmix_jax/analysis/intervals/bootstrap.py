"""The parametric bootstrap, and the bootstrap over sites."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.analysis.intervals.bootstrap_abundance import from_the_model, given_the_counts, with_effects
from nmix_jax.analysis.intervals.bootstrap_sites import resampled_sites, resampling_doubts
from nmix_jax.errors import InputError, warn
from nmix_jax.files import PathLike
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.effects.summaries import component_index
from nmix_jax.inference.objective.coefficients import with_encodings
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.optimise.many import refit_replicates
from nmix_jax.inference.optimise.maximum_likelihood import position_of
from nmix_jax.inference.region.cells import totals_index
from nmix_jax.inference.results import display
from nmix_jax.inference.results.estimate import NOTICEABLE, Status
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.latent import latent_index, total_index
from nmix_jax.inference.results.prediction import COLUMNS, tail
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import choose, whole_number

_STATUSES = get_args(Status)
_METHODS = {"parametric": "Parametric bootstrap", "sites": "Bootstrap over sites"}


class Bootstrap(display.Printed):
    """A fit's estimates, made again from many replicates of its survey. Made by `bootstrap`.

    Attributes:
        fit: The fit.
        method: "parametric" or "sites".
        status: Each replicate's status, as a Series: that of its fit, or "failed".
        warnings: Each reason for doubt, in words.
    """

    def __init__(self, fit: Fit, method: str, records: list[np.ndarray | None]) -> None:
        self.fit, self.method = fit, method
        statuses = ["failed" if record is None else _STATUSES[int(record[0])] for record in records]
        self.status = pd.Series(statuses, pd.RangeIndex(len(records), name="replicate"), name="status")
        table = np.array([record for record in records if record is not None])
        size = len(state_of(fit).estimate.values)
        self._coef, self._values, self._outward, self._hyperparameters = np.split(
            table[:, 1:], size * np.arange(1, 4), axis=1
        )
        self._unbounded = (self.status[self.status != "failed"] == "unbounded").to_numpy()
        self.warnings = tuple(self._doubts())

    @cached_property
    def _draws(self) -> Draws:
        return with_effects(self.fit, self._values, self._hyperparameters, self._unbounded)

    def _doubts(self) -> Iterator[str]:
        if self.status.isin(["unbounded", "failed"]).any():
            yield (
                f"Of {len(self.status):,} replicates, {_tally(self.status)}. Unbounded ones count as infinite "
                "abundance, and failed ones are left out."
            )
        if self.method == "sites":
            yield from resampling_doubts(self.fit, self.summary()["se"])

    @property
    def coef(self) -> pd.DataFrame:
        """The link-scale coefficients of each replicate that did not fail; infinite where one ran to its limit."""
        state = state_of(self.fit)
        table = pd.DataFrame(self._coef, self.status.index[self.status != "failed"], state.index, copy=True)
        return with_encodings(table, state.design)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each coefficient: the fit's estimate, the replicates' standard deviation, and percentile limits."""
        state = state_of(self.fit)
        table = percentiles(_limits(self.fit)[0], self._coef, level, state.index)
        return table.assign(se=table["se"].where(state.problem.coordinates.basis.any(1), 0))

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """The same for the standard deviations and correlations of the random effects."""
        state = state_of(self.fit)
        design, hyperparameters = state.design, state.estimate.mixed.hyperparameters
        replicates = design.covariance.natural(self._hyperparameters)
        return percentiles(design.covariance.natural(hyperparameters), replicates, level, component_index(design))

    def latent(self, level: float = 0.95, *, given_counts: bool = True) -> pd.DataFrame:
        """The true N at each site (and season): estimate, se and percentile limits, from one draw for each replicate.

        Args:
            level: The coverage.
            given_counts: True draws N given the survey's counts, at each replicate's coefficients. False simulates
                it from a spatial model at the fit's estimates, whatever was counted (Brintz and others 2021).
        """
        return percentiles(*self._abundance(given_counts), level, latent_index(self.fit.model, self.fit.survey))

    def total(self, level: float = 0.95, *, given_counts: bool = True) -> pd.DataFrame:
        """The same for the sum of those draws over the sites, by season and species, and the number of sites."""
        estimate, draws = self._abundance(given_counts)
        index = total_index(self.fit.model, self.fit.survey)
        if len(species := self.fit.survey.species):
            index = totals_index(species.to_frame(index=False), index)
        every = np.vstack([estimate, draws]).reshape(len(draws) + 1, -1, len(index))
        sites = (~np.isnan(every[0])).sum(0)
        totals = np.where(sites > 0, np.nansum(every, 1), np.nan)
        return percentiles(totals[0], totals[1:], level, index).assign(sites=sites)

    def _abundance(self, given_counts: bool) -> tuple[np.ndarray, np.ndarray]:
        state_of(self.fit).require_determined()
        if not given_counts:
            return from_the_model(self.fit, len(self.status))
        return given_the_counts(self.fit, self._draws, self._unbounded)

    def _page(self) -> display.Page:
        facts = [f"{_METHODS[self.method]}, {len(self.status):,} replicates: {_tally(self.status)}"]
        sections = [display.section("Coefficients (link scale)", _printable(self.summary()))]
        if state_of(self.fit).design.effects:
            sections.append(display.section("Random effects (link scale)", self.variance_components()))
        return display.Page(self.fit.model.title, facts, self.warnings, sections)


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    method: str = "parametric",
    seed: Seed = None,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Refit the model to many replicates of its survey.

    Args:
        fit: The fit.
        replicates: How many.
        method: "parametric" simulates new counts from the fit. "sites" draws sites with replacement, each with
            its own counts, and so does not assume that the model's variance is right.
        seed: The same seed gives the same result.
        checkpoint: A file to save progress in. The same call resumes from it.
    """
    count = whole_number("replicates", replicates, 2)
    rng = generator(seed)
    choose("bootstrap method", method, _METHODS)
    if require_fit(fit).status in ("unbounded", "not_converged"):
        raise InputError(
            f"This fit is {fit.status}, so it has no estimate to bootstrap. diagnose(fit) says what can still be used."
        )
    refits = resampled_sites(fit) if method == "sites" else None
    settings = "bootstrap", method, None if seed is None else rng.bit_generator.state
    records = refit_replicates(fit, count, rng, _record, checkpoint=checkpoint, settings=settings, refits=refits)
    if sum(record is not None for record in records) < 2:
        raise InputError("The replicates could not be fitted. Try a simpler model.")
    result = Bootstrap(fit, method, records)
    for doubt in result.warnings:
        warn(doubt)
    return result


def measured_replicates(result: Bootstrap, measure: Callable[[Draws], np.ndarray]) -> np.ndarray:
    """A row for each. Where one ran to a limit, a quantity that is still changing on the way there is infinite."""
    draws = result._draws
    values = measure(draws)
    limited = np.flatnonzero(result._outward.any(1))
    further = draws._replace(coefficients=draws.coefficients + result._outward)
    change = measure(further.take(limited)) - values[limited]
    values[limited] = np.where(np.abs(change) > NOTICEABLE, np.copysign(np.inf, change), values[limited])
    return values


def _record(fit: Fit) -> np.ndarray:
    estimate = state_of(fit).estimate
    reported, outward = _limits(fit)
    return np.concatenate(
        [[_STATUSES.index(fit.status)], reported, estimate.values, outward, estimate.mixed.hyperparameters]
    )


def _limits(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, infinite where they ran to a limit, and the direction in which they ran."""
    state = state_of(fit)
    problem, estimate = state.problem, state.estimate
    reported = problem.reported(estimate.values)
    outward = np.zeros(len(estimate.values))
    if estimate.flat.any():
        coordinates = problem.coordinates
        flat = np.linalg.lstsq(coordinates.basis, estimate.flat)[0]
        weights = np.linalg.lstsq(flat, position_of(problem, estimate)[: coordinates.size], 1e-3)[0]
        outward = estimate.flat @ weights / max(np.abs(weights).max(), 1)
        reported = np.where(np.isinf(state.errors), np.copysign(np.inf, outward), reported)
    return reported, outward


def percentiles(estimate: np.ndarray, replicates: np.ndarray, level: float, index: pd.Index) -> pd.DataFrame:
    """Each limit is one of the replicates, so that infinite ones count without spoiling the finite."""
    with np.errstate(invalid="ignore"):
        sd = np.where(np.isinf(replicates).any(0), np.inf, replicates.std(0, ddof=1))
    ordered = np.sort(replicates, 0)
    outside = int(tail(level) * (len(replicates) - 1))
    limits = np.where(np.isnan(replicates).any(0), np.nan, ordered[[outside, -1 - outside]])
    return pd.DataFrame(np.column_stack([estimate, sd, *limits]), index, COLUMNS)


def _tally(status: pd.Series) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in Counter(status).most_common())


def _printable(summary: pd.DataFrame) -> pd.DataFrame:
    """One infinite replicate leaves no standard deviation, but the limits still stand."""
    return summary.assign(se=summary["se"].replace(np.inf, np.nan))
