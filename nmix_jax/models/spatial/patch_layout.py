"""The metapopulation's one block, and how many values of N it needs. All patches share one grid."""

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.models.blocks import NEGLIGIBLE, NO_RESERVE, Block, TooWideError, runs
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.model import Plan
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.open.grid import log_ways
from nmix_jax.models.open.layout import sharing_of
from nmix_jax.models.parameter import Values
from nmix_jax.models.spatial.landscape import Landscape
from nmix_jax.models.spatial.movement import Movement
from nmix_jax.models.spatial.patches import Patches

_SIZES = np.array([24, 32, 40, 48, 56, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 768])
_MOST_TERMS = 2**25  # Of patches × seasons × K, and of patches × K² when each has its own transition matrix.
_LOW_DETECTION = 0.2  # Assumed when the parameters are unknown.
_GENEROUS = 128
_RESERVE = 4


def patch_block(
    model: CountedPopulation, movement: Movement, landscape: Landscape, design: Design, plan: Plan
) -> Block:
    sites, seasons = len(design.survey.sites), len(design.survey.seasons)
    ((_, members, rows, records),) = runs(design, model.records(design), np.arange(sites), None)
    counted, sharing = np.zeros((seasons, sites), bool), sharing_of(movement, design)
    counted[design.season, design.site] = True
    affordable = _SIZES[sites * _SIZES * np.maximum(seasons, _SIZES * (sharing == "none")) <= _MOST_TERMS]
    size = _size(model, design, plan, int(affordable.max(initial=_SIZES[0])))
    block = Seasons(model.mixture, model.observation, movement, records, np.ones_like(counted), model.max_abundance)
    patches = Patches(block, log_ways(block, size), size, sharing, False, landscape, counted)
    return Block(patches, members, rows)


def _size(model: CountedPopulation, design: Design, plan: Plan, most: int) -> int:
    proven = model.proven(design).max()
    if model.max_abundance:
        least = need = model.max_abundance + 1.0
    else:
        least, need = proven + 8, _guess(design, plan.values, proven)
    for block, shares in plan.previous:
        assert isinstance(block.likelihood, Patches)
        missed = np.nan_to_num(np.abs(shares), nan=1).max()
        if model.max_abundance:
            raise TooWideError("Some counts are so far from what these parameters predict that they underflow.")
        # The log of a tail falls at least in proportion to the range.
        shortfall = np.log(NEGLIGIBLE / 100) / np.log(np.clip(missed, 1e-300, 0.1))
        least = block.likelihood.size + (missed > NEGLIGIBLE)
        need = max(least, block.likelihood.size * min(shortfall**0.6, 2))
        if plan.values is None:
            least = need = _reserve(block.likelihood.size, _guess(design, None, proven), most)
    if least > most:
        raise TooWideError(
            f"Metapopulation can follow up to {most - 1:,} animals in a patch of this landscape, and these counts and "
            f"parameters need more (the largest count is {proven:,.0f}). For large counts, use Open with immigration."
        )
    return int(-(-need // 8) * 8 if model.max_abundance else _SIZES[np.searchsorted(_SIZES, min(need, most))])


def _reserve(failed: int, ordinary: float, most: int) -> float:
    """For unknown parameters, the one size that is kept behind the ordinary one."""
    size = min(_RESERVE * ordinary, most)
    if failed >= size:
        raise TooWideError(NO_RESERVE)
    return size


def _guess(design: Design, values: Values | None, proven: float) -> float:
    """The fullest patch's N, from the first season's ratio of counts to abundance, with room for its tail."""
    if values is None:
        level = proven / _LOW_DETECTION
        return max(level + 7 * np.sqrt(level) + 12, _GENEROUS)
    start, early = np.exp(values["abundance"]), design.season == design.season.min()
    found = np.clip((design.counts[early].sum() + 1) / (start[design.site[early]].sum() + 1), 1e-3, 1)
    level = max(proven, start.max(), proven / found - 2 * np.sqrt(proven * (1 - found)) / found)
    return level + 5 * np.sqrt(level * max(1 - found, 0.3)) + 7
