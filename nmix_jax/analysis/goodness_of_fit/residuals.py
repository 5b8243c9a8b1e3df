"""The randomized quantile residuals of Knape and others (2018)."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit.reference import Reference, Step, simulated_step
from nmix_jax.data.design.levels import unit_index
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.inference.results.state import State
from nmix_jax.models.counts import BinomialCounts, CountsGivenN
from nmix_jax.models.model import choose

KINDS = ("marginal", "site_sum", "observation")
_TAIL = 1e-10


def quantile_residuals(fit: Result, kind: str, seed: Seed = None) -> pd.Series:
    """Residuals that are each standard normal if the model is right, at a fit's estimates or a posterior's means.

    Args:
        fit: From `fit` or `sample`.
        kind: "marginal" places each count in its distribution; "site_sum" does so for the sum of each site's
            counts; "observation" places each count given one draw of N, and so checks detection alone.
        seed: The same seed gives the same residuals.
    """
    choose("kind of residual", kind, dict.fromkeys(KINDS))
    if kind == "observation" and (reason := why_no_observation_residuals(require_result(fit))):
        raise InputError(f"There are no observation residuals, because {reason}. Use 'marginal' or 'site_sum'.")
    return labelled(fit, kind, residual_values(Reference(require_result(fit), generator(seed)), kind))


def why_no_observation_residuals(result: Result) -> str:
    """The reason in words, or "" if there are such residuals."""
    unbounded = isinstance(result, Fit) and result.status == "unbounded"
    return "abundance has no finite estimate" if unbounded and result.model.with_role("abundance") else ""


def labelled(result: Result, kind: str, values: np.ndarray) -> pd.Series:
    design = state_of(result).design
    if kind == "site_sum":
        return pd.Series(values, design.survey.sites[design.surveyed], name=kind)
    return pd.Series(values, unit_index(design.survey, "visit")[design.rows], name=kind)


def residual_values(reference: Reference, kind: str) -> np.ndarray:
    from scipy.special import ndtri

    rng = reference.rng
    below, through = _given_latent(reference.result, rng) if kind == "observation" else getattr(reference, kind)
    return ndtri(np.clip(below + rng.random(len(below)) * (through - below), _TAIL, 1 - _TAIL))


def _given_latent(result: Result, rng: np.random.Generator) -> Step:
    """With N drawn given the counts, the pair has its joint distribution, so the counts are ordinary draws given N."""
    from scipy.stats import binom

    state = state_of(result)
    counts = state.design.counts
    given = _counts_given_one_draw(state, _with_drawn_effects(result, rng), rng)
    if isinstance(given, BinomialCounts):
        return Step(binom.cdf(counts - 1, *given), binom.cdf(counts, *given))
    return simulated_step(counts, given)


def _counts_given_one_draw(state: State, parameters: Draws, rng: np.random.Generator) -> CountsGivenN:
    model, design = state.problem.model, state.design
    if not model.with_role("abundance"):
        return lambda: model.sample(design, parameters.values(state.problem, 0), rng)
    state.latent.cover(parameters)
    drawn, effects = state.latent.draw(parameters, rng)
    # A Gaussian likelihood draws real numbers, which may lie below the counts.
    n = np.maximum(np.rint(np.nan_to_num(drawn)), model.proven(design).reshape(drawn.shape)).astype(np.int64)
    # An effect of the visit that N was integrated over stays so: the model in that form draws it with each count.
    quadrature = state.latent.integrated
    values = quadrature.given_sites(parameters.coefficients[0], parameters.hyperparameters[0], effects)
    return quadrature.model.counts_given(design, values, n, rng)


def _with_drawn_effects(result: Result, rng: np.random.Generator) -> Draws:
    """The estimates, with one draw of any random effects given the counts. Their modes would fit too closely."""
    state = state_of(result)
    design = state.design
    centre = state.centre()
    if not design.effects:
        return centre
    if not isinstance(result, Fit):
        return state.draws(1, rng)
    noise = np.nan_to_num(state.uncertainty.noise(1, rng))
    return centre._replace(effects=centre.effects + noise)
