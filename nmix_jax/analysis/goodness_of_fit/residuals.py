"""The randomized quantile residuals of Knape and others (2018)."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.analysis.goodness_of_fit.reference import Reference, Step, share_found, simulated_step, visit_values
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import unit_index
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.effects.summaries import conditional_noise
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.emigration.available import by_season, draw_available
from nmix_jax.models.emigration.model import TemporaryEmigration
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.model import choose
from nmix_jax.models.multistate.base import StructuredPopulation
from nmix_jax.models.multistate.processes import share_out
from nmix_jax.models.observations.base import Thinning
from nmix_jax.models.observations.varying import VISIT_SD
from nmix_jax.models.parameter import Values, expit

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
    unbounded = isinstance(result, Fit) and result.status == "unbounded" and not isinstance(result.model, GLMM)
    return "abundance has no finite estimate" if unbounded else ""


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
    problem, design, parameters = state_of(result).problem, state_of(result).design, _with_drawn_effects(result, rng)
    if not isinstance(result.model, CountedPopulation | StructuredPopulation):
        return simulated_step(design.counts, lambda: result.model.sample(design, parameters.values(problem, 0), rng))
    state_of(result).latent.cover(parameters)
    drawn, effects = state_of(result).latent.draw(parameters, rng)
    # An effect of the visit that N was integrated over stays so: the model in that form draws it with each count.
    private = state_of(result).latent.private
    model, values = (
        private.model,
        private.given_sites(parameters.coefficients[0], parameters.hyperparameters[0], effects),
    )
    assert isinstance(model, CountedPopulation | StructuredPopulation)
    # A Gaussian likelihood draws real numbers, which may lie below the counts.
    drawn = np.rint(np.nan_to_num(drawn))
    n = np.maximum(drawn, model.proven(design).reshape(drawn.shape)).astype(np.int64)
    if isinstance(model, StructuredPopulation):
        return _given_states(model, design, values, n, rng)
    return _given_abundance(model, design, values, n.ravel(), rng)


def _given_abundance(
    model: CountedPopulation, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator
) -> Step:
    observation, records, eta = model.observation, model.records(design), visit_values(model, design, values)
    if VISIT_SD in values:
        eta[VISIT_SD] = values[VISIT_SD]
    if isinstance(model, TemporaryEmigration):
        seasons, share = len(design.survey.seasons), expit(np.nan_to_num(values["availability"]))
        records = by_season(records, seasons)
        n = draw_available(observation, eta, records, n.repeat(seasons), share, rng)
    if isinstance(observation, Thinning):
        return _binomial_step(design.counts, n[records.unit], np.minimum(share_found(model, design, values), 1))
    return simulated_step(design.counts, lambda: observation.sample(eta, records, n, rng))


def _given_states(
    model: StructuredPopulation, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator
) -> Step:
    """A count is a sum of binomials, one for each state. Without misclassification they share their chance."""
    sheet = model.sheet(design)
    tally, made = sheet.tally, sheet.tally.made
    recorded, order = tally.recorded(sheet.arranged(design, values)), np.argsort(sheet.rows[made])
    if tally.mistakes:
        return simulated_step(design.counts, lambda: share_out(n[:, :, None], recorded, rng)[made][order])
    present = np.maximum(n @ tally.membership, tally.count.max(2))[:, :, None]
    return _binomial_step(design.counts, (present * made)[made][order], recorded.max(-2)[made][order])


def _binomial_step(counts: np.ndarray, present: np.ndarray, chance: np.ndarray) -> Step:
    from scipy.stats import binom

    return Step(binom.cdf(counts - 1, present, chance), binom.cdf(counts, present, chance))


def _with_drawn_effects(result: Result, rng: np.random.Generator) -> Draws:
    """The estimates, with one draw of any random effects given the counts. Their modes would fit too closely."""
    design, centre = state_of(result).design, state_of(result).centre()
    if not design.effects:
        return centre
    if not isinstance(result, Fit):
        return state_of(result).draws(1, rng)
    noise = np.nan_to_num(conditional_noise(design, state_of(result).estimate.mixed, 1, rng))
    return centre._replace(effects=centre.effects + noise)
