"""The metapopulation's one block, and how many values of N it needs. All patches share one grid."""

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.models import truncation
from nmix_jax.models.blocks import Block, runs
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.model import Plan
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.open.grid import log_ways
from nmix_jax.models.open.layout import sharing_of
from nmix_jax.models.open.ranges import peak_moments, share_found
from nmix_jax.models.parameter import Values
from nmix_jax.models.spatial.landscape import Landscape
from nmix_jax.models.spatial.movement import Movement
from nmix_jax.models.spatial.patches import Patches

_MOST_TERMS = 2**25  # Of patches × seasons × K, and of patches × K² when each has its own transition matrix.
_LOW_DETECTION = 0.2  # Assumed when the parameters are unknown.
_LEAST_BLIND = 128  # The narrowest range for unknown parameters.
_RESERVE = 4  # How many times wider the range that is kept behind that one is.


def patch_block(
    model: CountedPopulation, movement: Movement, landscape: Landscape, design: Design, plan: Plan
) -> Block:
    sites = len(design.survey.sites)
    seasons = len(design.survey.seasons)
    (run,) = runs(design, model.records(design), np.arange(sites), None)
    counted = np.zeros((seasons, sites), bool)
    counted[design.season, design.site] = True
    sharing = sharing_of(movement, design)
    sizes = truncation.FINE_SIZES
    terms = sites * sizes * (np.maximum(seasons, sizes) if sharing == "none" else seasons)
    size = _size(model, design, plan, int(sizes[terms <= _MOST_TERMS].max(initial=sizes[0])))
    chain = Seasons(model.mixture, model.observation, movement, run.records, np.ones_like(counted), model.max_abundance)
    return run.block(Patches(chain, log_ways(chain, size), size, sharing, False, landscape, counted))


def _size(model: CountedPopulation, design: Design, plan: Plan, limit: int) -> int:
    """A guess above `limit` is cut down to it. Only a range that is sure to fail, or has failed, is refused."""
    if model.max_abundance:
        if plan.previous:
            raise truncation.TooWideError(
                "Some counts are so far from what these parameters predict that they underflow."
            )
        truncation.require_bound_within(model.max_abundance, limit)
        return int(truncation.next_multiple(np.array(model.max_abundance + 1), 8))
    proven = model.proven(design).reshape(len(design.survey.sites), -1).max(1)
    if proven.max() + 8 > limit:
        raise _too_wide(design, proven.argmax(), limit)
    guess = _guess(design, plan.values, proven)
    need = guess.max()
    for block, shares in plan.previous:
        assert isinstance(block.likelihood, Patches)
        failed = block.likelihood.size
        if plan.values is None:
            reserve = min(_RESERVE * need, limit)
            need = truncation.next_reserve([reserve] if reserve > failed else [])
            continue
        missed = truncation.nan_as_failure(np.abs(shares))
        if failed == limit and missed.max() > truncation.NEGLIGIBLE:
            raise _too_wide(design, np.where(missed == missed.max(), guess, 0).argmax(), limit)
        need = truncation.wider_range(failed, missed).max()
    return int(truncation.compiled_size(np.minimum(need, limit), truncation.FINE_SIZES))


def _guess(design: Design, values: Values | None, proven: np.ndarray) -> np.ndarray:
    """The range that each patch would need, given the least N that its counts allow."""
    if values is None:
        mean = proven / _LOW_DETECTION
        return np.maximum(truncation.first_range(mean, mean, truncation.WIDE), _LEAST_BLIND)
    start = np.exp(values["abundance"])
    mean, variance = peak_moments(proven, share_found(design, start), np.maximum(proven, start))
    return truncation.first_range(mean, variance, truncation.NARROW)


def _too_wide(design: Design, site: np.integer, limit: int) -> truncation.TooWideError:
    problem = f"Metapopulation can follow up to {limit - 1:,} animals in a patch of this landscape, and needs more."
    return truncation.too_wide(design, site, problem, "For large counts, use Open with immigration.")
