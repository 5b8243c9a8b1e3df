"""The randomized quantile residuals of Knape and others (2018)."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.gof_reference import Reference, Step, share_found, simulated_step
from nmix_jax.data.levels import unit_index
from nmix_jax.errors import InputError
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.mixed import conditional_noise
from nmix_jax.inference.result import Result
from nmix_jax.inference.simulation import Seed, generator
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.model import choose
from nmix_jax.models.observations.base import Thinning
from nmix_jax.models.parameter import Values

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
    model = result.model
    if isinstance(model, GLMM):
        return ""
    if not isinstance(model, CountedPopulation) or "availability" in model.formulas:
        return f"a visit does not sample one N in this model ({model.title})"
    return "abundance has no finite estimate" if isinstance(result, Fit) and result.status == "unbounded" else ""


def labelled(result: Result, kind: str, values: np.ndarray) -> pd.Series:
    design = result._design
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
    model, design, values = result.model, result._design, _with_drawn_effects(result, rng)
    if not isinstance(model, CountedPopulation):
        return simulated_step(design.counts, lambda: model.sample(design, values, rng))
    result._latent.cover(values)
    drawn = np.nan_to_num(result._latent.draw(values, rng)).ravel()
    # A Gaussian likelihood draws real numbers, which may lie below the counts.
    n = np.maximum(np.rint(drawn), model.proven(design).ravel()).astype(np.int64)
    if not isinstance(model.observation, Thinning):
        return simulated_step(design.counts, lambda: model._observe(design, values, n, rng))
    from scipy.stats import binom

    present, chance = n[model.records(design).unit], np.minimum(share_found(result, values), 1)
    return Step(binom.cdf(design.counts - 1, present, chance), binom.cdf(design.counts, present, chance))


def _with_drawn_effects(result: Result, rng: np.random.Generator) -> Values:
    """The estimates, with one draw of any random effects given the counts. Their modes would fit too closely."""
    design, centre = result._design, result._centre()
    if not design.effects:
        return centre.values(result._problem, 0)
    if not isinstance(result, Fit):
        return result._draws(1, rng).values(result._problem, 0)
    noise = np.nan_to_num(conditional_noise(design, result._estimate.mixed, 1, rng))
    return centre._replace(effects=centre.effects + noise).values(result._problem, 0)
