"""Prior and posterior predictive checks: do surveys simulated from the model look like the real one?"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit.statistics import WHOLE, parts_of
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
        A community has them for each species, and the further `statistics` for "all".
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


def _measure(design: Design, statistics: Statistics) -> dict[tuple[int, str], float]:
    """For the whole survey, or else for each species. The user's statistics are always of the whole."""
    visits = design.rows_per_site
    means = np.bincount(design.site, design.counts, len(visits)) / np.maximum(visits, 1)
    found: dict[tuple[int, str], float] = {}
    for part, rows, sites in list(parts_of(design))[bool(len(design.survey.species)) :]:
        counts = design.counts[rows]
        by_site = means[design.surveyed[sites]]
        measures = {
            "mean count": counts.mean(),
            "largest count": counts.max(),
            "SD between sites": by_site.std(),
            "SD within sites": (counts - means[design.site[rows]]).std(),
            "share of counts above 0": (counts > 0).mean(),
            "share of sites with a count above 0": (by_site > 0).mean(),
        }
        found |= {(part, name): value for name, value in measures.items()}
    return found | {(WHOLE, name): float(own(unstacked(design.survey))) for name, own in (statistics or {}).items()}


@np.errstate(over="ignore")
def _compare(
    problem: Problem, draws: Draws, statistics: Statistics, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    shares = [0.5, tail(level), 1 - tail(level)]
    observed = pd.Series(_measure(problem.design, statistics))
    replicates = np.full((len(draws.coefficients), len(observed)), np.inf)
    for i, row in enumerate(replicates):
        with contextlib.suppress(TooManyAnimalsError):
            row[:] = list(_measure(replicate(problem, draws, i, rng), statistics).values())
    median, lower, upper = np.quantile(replicates, shares, axis=0, method="inverted_cdf")
    p = ((replicates > observed.to_numpy()) + 0.5 * (replicates == observed.to_numpy())).mean(0)
    table = pd.DataFrame({"observed": observed, "median": median, "lower": lower, "upper": upper, "p": p})
    table = table.rename_axis(["species", "statistic"])
    if not len(species := problem.design.survey.species):
        return table.droplevel("species")
    return table.rename(index=dict(enumerate(species)) | {WHOLE: "all"}, level="species")
