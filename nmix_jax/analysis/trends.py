"""How a population has changed, and how it may go on to."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.forecast_steps import Steps
from nmix_jax.data.community import crossed
from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.region.expected import expected_by_season
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import COLUMNS, NewData, as_frame, summarise
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.model import choose, step_values, whole_number


def growth_rates(
    fit: Result, *, since_start: bool = False, level: float = 0.95, draws: int = 1000, seed: Seed = None
) -> pd.DataFrame:
    """The factor by which the total N changed into each season, by any species: estimate, se, lower and upper.

    Args:
        fit: A fit or posterior of a model in which N changes.
        since_start: Give the geometric mean of the factors since the first season, instead of the latest one.
        level: The interval's coverage.
        draws: How many joint draws of N, each with its own parameters, to take the uncertainty from.
        seed: The same seed gives the same result.
    """
    _require_change(fit)
    paths = state_of(fit).paths(_draw_count(draws), generator(seed))[1]
    paths = paths.reshape(*paths.shape[:3], -1).sum(-1)
    known = np.isfinite(paths[0])
    if not known.all():
        site, season = np.argwhere(~known)[0]
        warn(
            f"The growth rates cover as few as {known.sum(0).min():,} of the {len(known):,} sites. "
            f"{_unknown_abundance(fit, site, season)}"
        )
    # A site counts towards a ratio only if it is in both of its totals.
    earlier = _totals(fit.survey, np.where(known[:, 1:], paths[:, :, :1] if since_start else paths[:, :, :-1], 0))
    later = _totals(fit.survey, np.where(known[:, :1] if since_start else known[:, :-1], paths[:, :, 1:], 0))
    power = 1 / np.arange(1, paths.shape[2]) if since_start else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        table = summarise(((later / earlier) ** power).reshape(len(paths), -1).T, level)
        table[:, 0] = ((later.mean(0) / earlier.mean(0)) ** power).ravel()
    return pd.DataFrame(table, _by_species(fit.survey, fit.survey.seasons[1:]), COLUMNS)


def _totals(survey: Survey, n: np.ndarray) -> np.ndarray:
    """From (draws, stacked sites, ...) to (draws, species, ...). An unknown N adds nothing."""
    return np.nansum(n.reshape(len(n), len(survey.sites), -1, *n.shape[2:]), 1)


def _by_species(survey: Survey, *axes: pd.Index) -> pd.Index:
    return crossed(survey.species, *axes) if len(survey.species) else crossed(*axes)


def expected_abundance(fit: Result, newdata: NewData, *, level: float = 0.95) -> pd.DataFrame:
    """The expected N in each of the survey's seasons, at new covariates: estimate, se, lower and upper.

    Args:
        fit: A fit or posterior of a model in which N changes.
        newdata: A row for each place, whose covariates hold throughout; or a row for each `site` and `season`.
            Over the effect of a group that it does not name, the estimate is the mean.
        level: The interval's coverage. It is for the mean, about which any one place's N is scattered.
    """
    _require_change(fit)
    return expected_by_season(state_of(fit), as_frame(newdata), level)  # type: ignore[arg-type]


def forecast(
    fit: Result,
    seasons: int = 1,
    newdata: NewData = None,
    *,
    by: str = "season",
    level: float = 0.95,
    draws: int = 1000,
    seed: Seed = None,
) -> pd.DataFrame:
    """N in the seasons after the survey: estimate, se, and the lower and upper of a prediction interval.

    Each draw takes its own parameters and its own last N given the counts, and runs the dynamics forward.
    A site that lacks covariates is left out of every total, with a warning, and the column `sites` counts the rest.

    Args:
        fit: A fit or posterior of a model in which N changes.
        seasons: How many seasons ahead.
        newdata: Covariates of the steps, by `season`, by `site`, by both or for all. A season's row drives
            the step out of it, so they run from the survey's last season; for stacked years they are the future
            seasons' own. Any not given keep their latest value.
        by: "season" for totals over the sites, or "site" for each site.
        level: The interval's coverage.
        draws: How many futures to simulate.
        seed: The same seed gives the same result.
    """
    by_site = choose("by", by, {"season": False, "site": True})
    rng = generator(seed)
    _require_change(fit)
    state = state_of(fit)
    future = _seasons_after(fit.survey.seasons, whole_number("seasons", seasons))
    driving = fit.survey.seasons[-1:].append(future[:-1]) if fit.model.has_steps else future
    steps = Steps(fit.model, state.design, driving, newdata)
    _warn_if_uncapped(fit)
    _warn_of_smooths(state.design)
    parameters, paths = state.paths(_draw_count(draws), rng)
    known = _sites_to_forecast(fit, steps, paths[0, :, -1])

    futures = np.empty((len(paths), len(known), len(future), *paths.shape[3:]))
    for i, n in enumerate(np.nan_to_num(paths[:, :, -1]).astype(np.int64)):
        values = _future_values(state.problem, steps, parameters, i, rng)
        for step in range(len(future)):
            n = fit.model.advance(state.design, step_values(state.design, values, step), n, rng)
            futures[i, :, step] = n

    axes = [future, *fit.model.latent_axes(fit.survey)[1:]]
    futures[:, ~known] = np.nan
    if by_site:
        index = crossed(state.design.survey.sites, *axes)
        return pd.DataFrame(summarise(futures.reshape(len(paths), -1).T, level), index, COLUMNS)
    table = summarise(_totals(fit.survey, futures).reshape(len(paths), -1).T, level)
    sites = _totals(fit.survey, known[None])[0]
    sites = sites.repeat(len(table) // len(sites))
    table[sites == 0] = np.nan
    return pd.DataFrame(table, _by_species(fit.survey, *axes), COLUMNS).assign(sites=sites)


def _seasons_after(past: pd.Index, count: int) -> pd.Index:
    ahead = np.arange(1, count + 1)
    return pd.Index(past[-1] + ahead if past.dtype.kind == "i" else [f"{past[-1]} + {k}" for k in ahead], name="season")


def _future_values(
    problem: Problem, steps: Steps, draws: Draws, which: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The link-scale values at one draw. A level that was never fitted, such as a future season, gets new effects."""
    values = draws.values(problem, which)
    factors = draws.factors(problem, which)
    coefficients = problem.coordinates.split(draws.coefficients[which])
    effects = problem.design.covariance.split_effects(draws.effects[which])
    for name, encoded in steps.encoded.items():
        values[name] = encoded.linear(coefficients[name], effects)
        for random in (random for random in encoded.effects if random.term.columns):
            values[name] += random.draw_unknown(factors[random.name], rng)
    return values


def _require_change(fit: Result) -> None:
    if not require_result(fit).model.latent_axes(fit.survey):
        raise InputError(f"N does not change from season to season in this model: {fit.model.title}.")


def _warn_if_uncapped(fit: Result) -> None:
    for name in (parameter.name for parameter in fit.model.parameters if parameter.role == "ceiling"):
        if isinstance(fit, Fit) and np.isinf(fit.se[name]).any():
            warn(
                f"The counts do not determine {name}, and the forecast's interval takes it as known. Forecast also "
                f"from a fit with {name} fixed at a limit of profile_intervals(fit, {name!r})."
            )


def _warn_of_smooths(design: Design) -> None:
    for name, random in design.effects.items():
        of_season = any("season" in encoding.columns for encoding in random.term.encodings)
        if of_season and random.term.population_level and design.predictors[random.parameter].level != "visit":
            warn(
                f"The forecast carries {name} on beyond the survey, at the slope of its last season, which the counts "
                "barely determine. It can soon run wild: trust the interval rather than the estimate."
            )


def _draw_count(draws: int) -> int:
    if whole_number("draws", draws) == 1:
        warn("With draws=1 the standard error is 0 and the interval is empty. Take several hundred draws.")
    return int(draws)


def _sites_to_forecast(fit: Result, steps: Steps, last: np.ndarray) -> np.ndarray:
    """Those with a `last` N and every step's covariates. It is never fewer than all without a word."""
    started = np.isfinite(last).reshape(len(last), -1).all(1)
    known = started & steps.known
    if known.all():
        return known
    site = int((started & ~known).argmax() if (started & ~known).any() else known.argmin())
    reason = steps.lack(site) if started[site] else _unknown_abundance(fit, site, -1)
    if not known.any():
        raise InputError(f"No site can be forecast. {reason}")
    if not fit.model.independent_sites:
        raise InputError(f"Linked sites can be forecast only if every one has its covariates. {reason}")
    warn(f"The forecast covers only {known.sum():,} of the {len(known):,} sites. {reason}")
    return known


def _unknown_abundance(fit: Result, site: int, season: int) -> str:
    survey = state_of(fit).design.survey
    return (
        f"N is unknown at site {survey.sites[site]} in season {survey.seasons[season]}, as a covariate that "
        "it needs is missing from the survey, or has a level that was not fitted."
    )
