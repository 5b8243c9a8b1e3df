"""Prior and posterior predictive checks: do surveys simulated from the model look like the real one?"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit.parts import Part, parts_of
from nmix_jax.data.community import unstacked
from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.prediction import tail
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.inference.results.state import replicate
from nmix_jax.models.mixtures import TooManyAnimalsError
from nmix_jax.models.model import Model, design_for, whole_number

Statistics = Mapping[str, Callable[[Survey], float]] | None


def posterior_check(
    posterior: Result, *, statistics: Statistics = None, draws: int = 500, level: float = 0.95, seed: Seed = None
) -> pd.DataFrame:
    """Compare the survey with replicates simulated at draws from the posterior.

    Args:
        posterior: From `sample`.
        statistics: Further functions of a survey to compare, by name.
        draws: How many replicates.
        level: The coverage of `lower` and `upper`.
        seed: The same seed gives the same result.

    Returns:
        For each statistic: its observed value; the replicates' median, lower and upper; and p, the share of
        replicates above it, with ties counting half. A p near 0 or 1 is something that the model cannot mimic.
        They are by species or by protocol if there are several, with the further `statistics` under "all".
    """
    rng = generator(seed)
    parameters = state_of(require_result(posterior)).draws(whole_number("draws", draws), rng)
    return _compare(state_of(posterior).problem, parameters, statistics, level, rng)


def prior_check(
    model: Model,
    survey: Survey,
    *,
    priors: Mapping[Any, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    statistics: Statistics = None,
    draws: int = 500,
    level: float = 0.95,
    seed: Seed = None,
) -> pd.DataFrame:
    """As `posterior_check`, with the parameters drawn from the priors that `sample` would use.

    A replicate with too many animals to simulate counts as infinite.
    """
    from nmix_jax.inference.bayes.choose_priors import choose_priors

    problem = Problem.of(model, design_for(model, survey), fixed)
    rng = generator(seed)
    with jax.enable_x64(True):
        coefficients, hyperparameters = choose_priors(problem, priors)[0].sample(whole_number("draws", draws), rng)
    return _compare(problem, Draws(coefficients, hyperparameters, hyperparameters[:, :0]), statistics, level, rng)


def _measure(design: Design, parts: list[Part], statistics: Statistics) -> dict[tuple[object, str], float]:
    """For each part. The user's statistics are always of the whole survey."""
    found: dict[tuple[object, str], float] = {}
    for _, label, rows, sites in parts:
        counts = design.counts[rows]
        means = np.bincount(design.site[rows], counts) / np.maximum(np.bincount(design.site[rows]), 1)
        by_site = means[design.surveyed[sites]]
        measures = {
            "mean count": counts.mean(),
            "largest count": counts.max(),
            "SD between sites": by_site.std(),
            "SD within sites": (counts - means[design.site[rows]]).std(),
            "share of counts above 0": (counts > 0).mean(),
            "share of sites with a count above 0": (by_site > 0).mean(),
        }
        found |= {(label, name): value for name, value in measures.items()}
    return found | {("all", name): float(own(unstacked(design.survey))) for name, own in (statistics or {}).items()}


@np.errstate(over="ignore")
def _compare(
    problem: Problem, draws: Draws, statistics: Statistics, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    shares = [0.5, tail(level), 1 - tail(level)]
    whole, *parts = parts_of(problem.model, problem.design)
    observed = pd.Series(_measure(problem.design, parts or [whole], statistics))
    replicates = np.full((len(draws.coefficients), len(observed)), np.inf)
    for i, row in enumerate(replicates):
        with contextlib.suppress(TooManyAnimalsError):
            row[:] = list(_measure(replicate(problem, draws, i, rng), parts or [whole], statistics).values())
    median, lower, upper = np.quantile(replicates, shares, axis=0, method="inverted_cdf")
    p = ((replicates > observed.to_numpy()) + 0.5 * (replicates == observed.to_numpy())).mean(0)
    table = pd.DataFrame({"observed": observed, "median": median, "lower": lower, "upper": upper, "p": p})
    table = table.rename_axis([" or ".join(dict.fromkeys(part.kind for part in parts)), "statistic"])
    return table if parts else table.droplevel(0)
