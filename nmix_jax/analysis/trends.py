"""How a population has changed, and how it may go on to."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.design import Design, Predictor
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.posterior import summarise
from nmix_jax.inference.prediction import COLUMNS, NewData, as_frame, encode_rows
from nmix_jax.inference.problem import Draws
from nmix_jax.inference.result import Result
from nmix_jax.inference.simulation import Seed, generator
from nmix_jax.inference.spread import split_effects, spreads_of
from nmix_jax.models.model import choose, step_values, whole_number
from nmix_jax.models.spatial.epidemic import Epidemic


def growth_rates(
    fit: Result, *, since_start: bool = False, level: float = 0.95, draws: int = 1000, seed: Seed = None
) -> pd.DataFrame:
    """The factor by which the total N changed into each season: estimate, se, lower and upper.

    Args:
        fit: A fit or posterior of a model in which N changes.
        since_start: Give the geometric mean of the factors since the first season, instead of the latest one.
        level: The interval's coverage.
        draws: How many joint draws of N, each with its own parameters, to take the uncertainty from.
        seed: The same seed gives the same result.
    """
    paths = _paths(fit, draws, seed)[1]
    paths = paths.reshape(*paths.shape[:3], -1).sum(-1)
    steps, known = np.arange(1, paths.shape[2]), np.isfinite(paths[0])
    # A site counts towards a ratio only if it is in both of its totals.
    earlier = np.where(known[:, 1:], paths[:, :, :1] if since_start else paths[:, :, :-1], 0).sum(1)
    later = np.nansum(paths[:, :, 1:], 1)
    power = 1 / steps if since_start else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        table = summarise(((later / earlier) ** power).T, level)
        table[:, 0] = (later.mean(0) / earlier.mean(0)) ** power
    return pd.DataFrame(table, fit.survey.seasons[1:], COLUMNS)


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

    Args:
        fit: A fit or posterior of a model in which N changes.
        seasons: How many seasons ahead.
        newdata: Covariates of the steps, by `season`, by `site`, by both or for all. A season's row drives
            the step out of it, so they run from the survey's last season. Any not given keep their latest value.
        by: "season" for totals over the sites, or "site" for each site.
        level: The interval's coverage.
        draws: How many futures to simulate.
        seed: The same seed gives the same result.
    """
    by_site, rng = choose("by", by, {"season": False, "site": True}), generator(seed)
    if newdata is not None:
        _check_columns(require_result(fit), as_frame(newdata).columns)
    parameters, paths = _paths(fit, draws, rng)
    design, problem, past = fit._design, fit._problem, fit.survey.seasons
    ahead = np.arange(1, whole_number("seasons", seasons) + 1)
    future = pd.Index(
        past[-1] + ahead if past.dtype.kind == "i" else [f"{past[-1]} + {k}" for k in ahead], name="season"
    )
    frames = {
        name: _future_frame(design, predictor, past[-1:].append(future[:-1]), newdata)
        for name, predictor in design.predictors.items()
        if predictor.level == "step"
    }
    encoded = {name: encode_rows(design.predictors[name], frame, True) for name, frame in frames.items()}
    known = np.isfinite(paths[0, :, -1]).reshape(len(fit.survey.sites), -1).all(1)
    for _, offset, _ in encoded.values():
        known &= np.isfinite(offset).reshape(len(known), -1).all(1)
    if not (known.all() or fit.model.independent_sites):
        raise InputError("Linked sites can be forecast only if every one has its covariates. Give them in newdata.")

    spreads, futures = spreads_of(design), np.empty((len(paths), len(known), len(ahead), *paths.shape[3:]))
    for i, n in enumerate(np.nan_to_num(paths[:, :, -1]).astype(np.int64)):
        values, factors = parameters.values(problem, i), parameters.factors(problem, i)
        coefficients = problem.coordinates.split(parameters.coefficients[i])
        effects = split_effects(spreads, parameters.effects[i])
        for name, (matrix, offset, terms) in encoded.items():
            values[name] = matrix @ coefficients[name] + offset
            for term in terms:
                # A level that was never fitted, such as a future season, gets an effect of its own.
                key, new = term.grouping.name, frames[name].groupby(list(term.grouping.columns), dropna=False).ngroup()
                fresh = rng.normal(size=(new.max() + 1, len(factors[key]))) @ factors[key].T
                values[name] += term.linear(effects[key]) + (fresh[new] * term.matrix).sum(1) * (term.codes < 0)
        for step in range(len(ahead)):
            futures[i, :, step] = n = fit.model.advance(design, step_values(design, values, step), n, rng)

    axes = [fit.survey.sites] * by_site + [future, *fit.model.latent_axes(fit.survey)[1:]]
    futures[:, ~known] = np.nan
    table = summarise((futures if by_site else futures[:, known].sum(1)).reshape(len(paths), -1).T, level)
    result = pd.DataFrame(table, pd.MultiIndex.from_product(axes) if len(axes) > 1 else future, COLUMNS)
    return result if by_site else result.assign(sites=known.sum())


def _paths(fit: Result, draws: int, seed: Seed) -> tuple[Draws, np.ndarray]:
    require_result(fit)
    if not any(parameter.level == "step" for parameter in fit.model.parameters):
        raise InputError(f"N does not change from season to season in this model: {fit.model.title}.")
    return fit._paths(whole_number("draws", draws), generator(seed))


def _check_columns(fit: Result, columns: pd.Index) -> None:
    """Some columns look like covariates of a step, but are the model's own, or are not in the survey."""
    model, known = fit.model, ["site", "season", *fit.survey.covariates]
    for split in (p.split for p in model.parameters if p.split and p.level == "step"):
        for name in columns.intersection(list(split.supplies(fit.survey))):
            raise InputError(f"A forecast covers every {name}, so newdata cannot have a {name!r} column.")
    for name in (name for name in columns if name not in fit.survey.frame.columns and name not in known):
        warn(f"{unknown('column in newdata', name, known)} The forecast ignores it.")
    if isinstance(model, Epidemic) and model.population in columns:
        warn(f"A forecast keeps the last season's populations. Only formulas see {model.population!r} in newdata.")


def _future_frame(design: Design, predictor: Predictor, seasons: pd.Index, newdata: NewData) -> pd.DataFrame:
    """The covariates of each site's steps out of these seasons, in the order of the predictor's units."""
    sites, copies = len(design.survey.sites), predictor.copies or 1
    units = np.arange(len(predictor.frame)).reshape(sites, -1, copies)
    latest = predictor.frame.groupby(units[:, :1].repeat(units.shape[1], 1).ravel()).ffill()
    frame = latest.take(units[:, -1:].repeat(len(seasons), 1).ravel()).reset_index(drop=True)
    frame["season"] = np.tile(seasons.repeat(copies), sites)
    if newdata is None:
        return frame
    given = as_frame(newdata)
    keys = [key for key in ("site", "season") if key in given.columns]
    if given.duplicated(keys).any() if keys else len(given) != 1:
        raise InputError(
            "newdata needs one row for each site, each season or each of both, named in columns of those names."
        )
    wanted, offered = (pd.MultiIndex.from_frame(x[keys].astype(str)) if keys else None for x in (frame, given))
    rows = offered.get_indexer(wanted) if offered is not None else np.zeros(len(frame), int)
    if (rows < 0).all():
        raise InputError(
            f"No row of newdata matches a step of the forecast. Those lead out of seasons {list(seasons)}."
        )
    for name in given.columns.difference(keys).intersection(frame.columns):
        changed = given[name].to_numpy()[rows]
        frame[name] = pd.Series(np.where(rows >= 0, changed, frame[name].to_numpy())).infer_objects()
    return frame
