"""Which closed likelihood each site gets, and in which block."""

from collections.abc import Iterator

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.kernels import k_free, summation
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.blocks import Block, capacity, pad, power_of_two, rows_of, runs
from nmix_jax.models.closed.likelihood import KFree, Stepped, Summed, Tallied
from nmix_jax.models.mixtures import Mixture
from nmix_jax.models.observations.base import Observation, Records, Thinning

MOST_TERMS = 2**24
"""The most visits × values of N that one site may need when `max_abundance` is set."""

_ROWS = 8192
_TERMS = 2**16
_WIDEST = 1024
_TALLIED_SITES = 128
_LEAST_STEPPED_ROWS = 50_000  # A search of a smaller survey would not repay the time to compile both ways.
_MOST_STEPPED_COUNT = 32
_EXPANSION_BUDGET = 2e7  # Expanding this many squared widths takes about as long as compiling the sum.


def closed_blocks(
    design: Design,
    mixture: Mixture,
    observation: Observation,
    records: Records,
    sites: np.ndarray,
    bound: int | None,
    tight: bool,
) -> list[Block]:
    """Blocks for these sites, each with the cheaper of the two likelihoods. A site may have several units."""
    blocks: list[Block] = []
    each = records.units // len(design.survey.sites)
    if bound is None and isinstance(observation, Thinning):
        width = k_free.expansion_width(records.total, records.unit, records.units).reshape(-1, each)[sites]
        wide = width[(width > summation.NODES) & (width <= _WIDEST)].astype(float)
        short = width.max(1) <= (_WIDEST if wide @ wide <= _EXPANSION_BUDGET else summation.NODES)
        if short.any():
            blocks += _k_free_blocks(design, mixture, observation, records, sites[short], tight)
        sites = sites[~short]
    nodes = summation.NODES if bound is None else bound + 1
    if bound is not None and nodes * design.rows_per_site.max() > MOST_TERMS:
        raise InputError(
            f"max_abundance={bound:,} is too large for memory: with {design.rows_per_site.max()} visits to a "
            f"site the limit is {MOST_TERMS // design.rows_per_site.max() - 1:,}. Leave it out to have no bound."
        )
    if len(sites) and bound is None and isinstance(observation, Thinning):
        blocks += _tallied_blocks(design, mixture, observation, records, sites, tight)
    elif len(sites):
        held = None if tight else capacity(design, power_of_two(_TERMS / nodes))
        busy = tight or len(design.rows) >= _LEAST_STEPPED_ROWS
        stepped = bound is None and observation.has_cheap_step and busy and records.total.max() <= _MOST_STEPPED_COUNT
        for run in runs(design, records, sites, held):
            blocks.append(run.block((Stepped if stepped else Summed)(mixture, observation, run.records, bound)))
    return blocks


def _units_of(design: Design, records: Records, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """These sites' rows, each row's position among their units, and the number of units that a site has."""
    each = records.units // len(design.survey.sites)
    rows, position = rows_of(design, sites)
    return rows, position * each + records.unit[rows] % each, each


def _k_free_blocks(
    design: Design, mixture: Mixture, observation: Thinning, records: Records, sites: np.ndarray, tight: bool
) -> Iterator[Block]:
    rows, unit, each = _units_of(design, records, sites)
    owner, first, log_coefficient = map(np.asarray, k_free.expand(records.total[rows], unit, each * len(sites)))
    per_site = np.bincount(owner // each)
    held = None
    tiles = len(owner)
    if not tight:
        held = capacity(design, _ROWS)
        most_sites, most_rows = held
        tiles = max(2 * each * most_sites, most_rows // 2, _WIDEST // k_free.TILE)
        tiles = max(tiles, power_of_two(int(per_site.max())))
    for run in runs(design, records, sites, held, (per_site, tiles)):
        own = slice(*np.searchsorted(owner, [each * run.span.start, each * run.span.stop]))
        expansion = k_free.Expansion(
            pad(owner[own] - np.int32(each * run.span.start), tiles, run.records.units),
            pad(first[own], tiles, 0),
            np.ascontiguousarray(pad(log_coefficient.T[own], tiles, IMPOSSIBLE).T),
        )
        yield run.block(KFree(mixture, observation, run.records, None, expansion))


def _tallied_blocks(
    design: Design, mixture: Mixture, observation: Thinning, records: Records, sites: np.ndarray, tight: bool
) -> Iterator[Block]:
    rows, unit, each = _units_of(design, records, sites)
    radix = int(records.total[rows].max()) + 1
    distinct, repeats = np.unique(unit * radix + records.total[rows].astype(np.int64), return_counts=True)
    owner, total = np.divmod(distinct, radix)
    tallies = Records(repeats.astype(float), total.astype(float), owner, {}, each * len(sites))
    per_site = np.bincount(owner // each)
    held = None
    most_tallies = len(owner)
    if not tight:
        most_sites, most_rows = capacity(design, _ROWS)
        most_sites = min(most_sites, power_of_two(_TALLIED_SITES / each))
        held = most_sites, most_rows
        most_tallies = power_of_two(int(per_site.max()), 4 * each * most_sites)
    for run in runs(design, records, sites, held, (per_site, most_tallies)):
        own = pad(np.arange(*np.searchsorted(owner, [each * run.span.start, each * run.span.stop])), most_tallies)
        own_tallies = tallies.take(own, owner[own] - each * run.span.start, run.records.units)
        yield run.block(Tallied(mixture, observation, run.records, None, own_tallies))
