"""Which temporary-emigration likelihood a survey gets, and in which blocks."""

from collections.abc import Iterator

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.kernels import availability, k_free, summation
from nmix_jax.models.blocks import NEGLIGIBLE, NO_RESERVE, Block, TooWideError, capacity, power_of_two, runs
from nmix_jax.models.closed.layout import closed_blocks
from nmix_jax.models.closed.likelihood import Summed
from nmix_jax.models.counted import CountedPopulation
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
_SIZES = np.array([32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048])
_LOW_DETECTION = 0.1  # Assumed when the parameters are unknown.


def emigration_blocks(model: CountedPopulation, design: Design, records: Records, plan: Plan) -> list[Block]:
    """`records` are those of each site."""
    seasons, sites = len(design.survey.seasons), design.described if plan.latent else design.surveyed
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
    bound, seasons = model.max_abundance, len(design.survey.seasons)
    nodes = summation.NODES if bound is None else bound + 1
    if nodes * seasons > MOST_CELLS:
        raise InputError(f"max_abundance={bound:,} is too large for memory. Leave it out to have no bound.")
    room = None if plan.tight else _room(design, _BLOCK_NODES / (nodes * seasons))
    for _, members, rows, part in runs(design, records, sites, room):
        seasonal, real = by_season(part, seasons), rows >= 0
        terms = availability.polynomials(seasonal.total[real], seasonal.unit[real], seasonal.units)
        yield Block(
            Summed(model.mixture, AvailableExpanded(model.observation, seasons, terms), part, bound), members, rows
        )


def _tabulated(
    model: CountedPopulation, design: Design, records: Records, sites: np.ndarray, plan: Plan
) -> Iterator[Block]:
    seasons = len(design.survey.seasons)
    most = int(_SIZES[_SIZES**2 * seasons <= MOST_CELLS].max())
    if model.max_abundance is not None and plan.values is None and plan.previous:
        raise TooWideError(NO_RESERVE)
    if model.max_abundance is not None:
        sizes = np.full(len(sites), model.max_abundance + 1)
    else:
        sizes = _needs(model, design, plan, most)[sites]
    if sizes.max() > most:
        raise TooWideError(
            f"TemporaryEmigration with observation={model.observation.name!r} can sum over superpopulations of up to "
            f"{most - 1:,} here, and a site needs {sizes.max() - 1:,.0f}. Use observation='binomial' for large counts."
        )
    if model.max_abundance is None:
        # Each size is compiled, so sites share the largest unless they need under a third of it.
        sizes = _SIZES[np.searchsorted(_SIZES, sizes)]
        small = 3 * sizes <= sizes.max()
        sizes = np.where(small, sizes[small].max(initial=0), sizes.max())
    for size in map(int, np.unique(sizes)):
        chosen, fitting = sites[sizes == size], _BLOCK_CELLS / (size**2 * seasons)
        room = None if plan.tight and len(chosen) <= 8 * fitting else _room(design, fitting)
        available = AvailableTabulated(model.observation, seasons, size)
        for _, members, rows, part in runs(design, records, chosen, room):
            yield Block(
                Bounded(model.mixture, available, part, size - 1, model.max_abundance is not None), members, rows
            )


def _needs(model: CountedPopulation, design: Design, plan: Plan, most: int) -> np.ndarray:
    """How many values of the superpopulation each site seems to need."""
    proven = model.proven(design)
    if plan.values is None and plan.previous:
        size = (plan.previous[0][0].likelihood.largest_n or 0) + 1
        return np.full(len(proven), max(min(4 * size, most), size + 1))
    if plan.values is None:
        level = max(model.observation.pooled(design).counts.max() / _LOW_DETECTION, 40)
        return np.maximum(np.minimum(level + 7 * np.sqrt(level) + 12, most), proven + 1).max() * np.ones_like(proven)
    level = np.maximum(np.exp(np.nan_to_num(plan.values["abundance"])), 1.5 * proven)
    needs = level + 7 * np.sqrt(level) + 12
    for block, missed in plan.previous:
        real, size = block.sites >= 0, (block.likelihood.largest_n or 0) + 1
        cramped = ~(missed[real] <= NEGLIGIBLE / 100)
        needs[block.sites[real]] = np.maximum(needs[block.sites[real]], np.where(cramped, 1.6 * size, size))
    return needs


def _room(design: Design, fitting: float) -> tuple[int, int]:
    """Room for about `fitting` sites, or for the whole survey if it is smaller."""
    sites, rows = capacity(design, 2**30)
    share = max(sites // power_of_two(fitting), 1)
    return sites // share, max(rows // share, power_of_two(int(np.bincount(design.survey.site_index).max())))
