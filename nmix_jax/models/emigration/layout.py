"""Which temporary-emigration likelihood a survey gets, and in which blocks."""

from collections.abc import Iterator

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.kernels import availability, k_free, summation
from nmix_jax.models import truncation
from nmix_jax.models.blocks import Block, Capacity, capacity, power_of_two, runs
from nmix_jax.models.closed.layout import closed_blocks
from nmix_jax.models.closed.likelihood import Summed
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.devices import block_scale
from nmix_jax.models.emigration.available import AvailableExpanded, AvailableOnce, AvailableTabulated, by_season
from nmix_jax.models.emigration.likelihood import Bounded
from nmix_jax.models.model import Plan
from nmix_jax.models.observations.base import Records, Thinning

MOST_TERMS = 2**14
"""The most terms in a season's polynomial: its counts' sum less their largest."""
MOST_CELLS = 2**24
"""The most seasons × nodes, or seasons × nodes² for a table, that one site may need."""

_BLOCK_NODES = 2**15
_BLOCK_CELLS = 2**20
_SMALLEST_TABLE = 32
_LARGEST_TABLE = 2048
_LOW_DETECTION = 0.1  # Assumed when the parameters are unknown.


def emigration_blocks(model: CountedPopulation, design: Design, records: Records, plan: Plan) -> list[Block]:
    """`records` are those of each site."""
    seasons = len(design.survey.seasons)
    sites = design.described if plan.latent else design.surveyed
    if not isinstance(model.observation, Thinning):
        return list(_tabulated(model, design, records, sites, plan))
    rows = by_season(records, seasons)
    terms = k_free.expansion_width(rows.total, rows.unit, rows.units).reshape(-1, seasons).max(1)
    if terms.max() == 1:
        once = AvailableOnce(model.observation, seasons)
        return closed_blocks(design, model.mixture, once, records, sites, model.max_abundance, plan.tight)
    if terms.max() > MOST_TERMS:
        raise InputError(
            f"The counts at site {design.survey.sites[terms.argmax()]} are too large for TemporaryEmigration: those "
            f"of one season, less their largest, may add up to {MOST_TERMS - 1:,}, and add up to {terms.max() - 1:,}."
        )
    # A block costs what its longest polynomial does, so like sites go together.
    return list(_expanded(model, design, records, sites[np.argsort(terms[sites], kind="stable")], plan))


def _expanded(
    model: CountedPopulation, design: Design, records: Records, sites: np.ndarray, plan: Plan
) -> Iterator[Block]:
    bound = model.max_abundance
    seasons = len(design.survey.seasons)
    nodes = summation.NODES if bound is None else bound + 1
    if nodes * seasons > MOST_CELLS:
        raise InputError(f"max_abundance={bound:,} is too large for memory. Leave it out to have no bound.")
    held = None if plan.tight else _capacity(design, _BLOCK_NODES / (nodes * seasons))
    for run in runs(design, records, sites, held):
        seasonal = by_season(run.records, seasons)
        real = run.rows >= 0
        terms = availability.polynomials(seasonal.total[real], seasonal.unit[real], seasonal.units)
        available = AvailableExpanded(model.observation, seasons, terms)
        yield run.block(Summed(model.mixture, available, run.records, bound))


def _tabulated(
    model: CountedPopulation, design: Design, records: Records, sites: np.ndarray, plan: Plan
) -> Iterator[Block]:
    seasons = len(design.survey.seasons)
    sizes = _table_sizes(model, design, sites, plan)
    for size in map(int, np.unique(sizes)):
        alike = sites[sizes == size]
        fitting = _BLOCK_CELLS / (size**2 * seasons)
        held = None if plan.tight and len(alike) <= 8 * fitting else _capacity(design, fitting)
        available = AvailableTabulated(model.observation, seasons, size)
        for run in runs(design, records, alike, held):
            yield run.block(Bounded(model.mixture, available, run.records, size - 1, model.max_abundance is not None))


def _table_sizes(model: CountedPopulation, design: Design, sites: np.ndarray, plan: Plan) -> np.ndarray:
    """The range of the superpopulation for each of the sites."""
    affordable = truncation.SIZES[truncation.SIZES**2 * len(design.survey.seasons) <= MOST_CELLS]
    limit = min(int(affordable.max()), _LARGEST_TABLE)
    if plan.values is None and plan.previous:
        failed = _size_of(plan.previous[0][0])
        wider = [min(4 * failed, limit)] if failed < limit and model.max_abundance is None else []
        return np.full(len(sites), truncation.next_reserve(wider))
    if model.max_abundance is not None:
        truncation.require_bound_within(model.max_abundance, limit)
        return np.full(len(sites), model.max_abundance + 1)
    need = _needs(model, design, plan, limit)[sites]
    if need.max() > limit:
        problem = (
            f"TemporaryEmigration with observation={model.observation.name!r} can sum over superpopulations of up to "
            f"{limit - 1:,} here, and needs {need.max() - 1:,.0f}."
        )
        raise truncation.too_wide(design, sites[need.argmax()], problem, "Use observation='binomial' for large counts.")
    sizes = truncation.compiled_size(np.maximum(need, _SMALLEST_TABLE))
    # Each size is compiled, so sites share the largest unless they are known to need under a third of it.
    small = (3 * sizes <= sizes.max()) & (plan.values is not None)
    return np.where(small, sizes[small].max(initial=0), sizes.max())


def _needs(model: CountedPopulation, design: Design, plan: Plan, limit: int) -> np.ndarray:
    """How many values of the superpopulation each site seems to need."""
    proven = model.proven(design)
    if plan.values is None:
        mean = np.maximum(model.observation.pooled(design).counts.max() / _LOW_DETECTION, 40)
        return np.maximum(np.minimum(truncation.first_range(mean, mean, truncation.WIDE), limit), proven + 1)
    mean = np.maximum(np.exp(np.nan_to_num(plan.values["abundance"])), 1.5 * proven)
    need = truncation.first_range(mean, mean, truncation.WIDE)
    for block, missed in plan.previous:
        sites = block.sites[block.real]
        need[sites] = np.maximum(need[sites], truncation.wider_range(_size_of(block), missed[block.real]))
    return need


def _size_of(block: Block) -> int:
    assert isinstance(block.likelihood, Bounded)
    return block.likelihood.bound + 1


def _capacity(design: Design, fitting: float) -> Capacity:
    """For about `fitting` sites, or for the whole survey if it is smaller."""
    sites, rows = capacity(design, 2**30)
    blocks = max(sites // power_of_two(fitting * block_scale()), 1)
    return sites // blocks, max(rows // blocks, power_of_two(int(np.bincount(design.survey.site_index).max())))
