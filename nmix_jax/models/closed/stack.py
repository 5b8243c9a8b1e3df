"""The closed-form likelihoods of many sets of counts on one design, laid out in one pass."""

import functools

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.kernels import k_free
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.blocks import Block
from nmix_jax.models.closed.likelihood import KFree
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.model import Plan, Stacker

_WIDEST = 256


def stacker(model: CountedPopulation, design: Design) -> Stacker | None:
    """None unless one block with a closed form holds all of the design while its counts are small."""
    first, *others = model.blocks(design.with_counts(np.zeros(len(design.rows))), Plan())
    if others or not isinstance(first.likelihood, KFree):
        return None
    return Stacker(first, functools.partial(_stack, model, first))


def _stack(model: CountedPopulation, block: Block, tiled: Design) -> tuple[Block, np.ndarray]:
    single = block.likelihood
    assert isinstance(single, KFree)
    records = model.records(tiled)
    real_rows = block.rows >= 0
    rows = int(real_rows.sum())
    sites = int(block.real.sum())
    tiles = len(single.expansion.site)
    copies = len(tiled.rows) // rows
    copy = np.arange(copies)[:, None]

    site = (copy * sites + single.records.unit[real_rows]).ravel()
    width = k_free.expansion_width(records.total, site, copies * sites).reshape(-1, sites)
    fits = (width.max(1) <= _WIDEST) & (np.ceil(width / k_free.TILE).sum(1) <= tiles)
    terms = k_free.expand(records.total * fits.repeat(rows), site, copies * sites)

    member, owner = np.divmod(np.asarray(terms.site), sites)
    place = np.arange(len(member)) - np.searchsorted(member, member)
    owners = np.full((copies, tiles), len(block.sites), np.int32)
    owners[member, place] = owner
    first = np.zeros((copies, tiles))
    first[member, place] = terms.first
    log_coefficient = np.full((copies, k_free.TILE, tiles), IMPOSSIBLE)
    log_coefficient[member, :, place] = terms.log_coefficient.T

    stacked_rows = np.where(real_rows, copy * rows + block.rows, -1)
    stacked = records.take(stacked_rows, np.tile(single.records.unit, (copies, 1)), single.records.units)
    expansion = k_free.Expansion(owners, first, log_coefficient)
    return block._replace(likelihood=KFree(single.mixture, single.observation, stacked, None, expansion)), fits
