"""The closed-form likelihoods of many sets of counts on one design, laid out in one pass."""

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.kernels import k_free
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.blocks import Block
from nmix_jax.models.closed.likelihood import KFree
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.model import Model, Plan

_WIDEST = 256


def stackable_block(model: Model, design: Design) -> Block | None:
    """The block that holds the whole design while its counts are small, if there is one with a closed form."""
    if not isinstance(model, Closed) or design.effects:
        return None
    first, *others = model.blocks(design.with_counts(np.zeros(len(design.rows))), Plan())
    return first if isinstance(first.likelihood, KFree) and not others else None


def stack(model: Model, block: Block, tiled: Design) -> tuple[Block, np.ndarray]:
    """`block` with a leading axis on all that depends on the counts, and which sets of counts fit in it.

    `tiled` is the block's design several times over, each time with one set of counts.
    """
    single = block.likelihood
    assert isinstance(model, Closed)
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
