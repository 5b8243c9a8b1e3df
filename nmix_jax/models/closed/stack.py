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
    """`block` with a leading axis on all that depends on the counts, and which sets of counts had room in it.

    `tiled` is the block's design several times over, each time with one set of counts.
    """
    single = block.likelihood
    assert isinstance(model, Closed)
    assert isinstance(single, KFree)
    records, real = model.records(tiled), block.rows >= 0
    rows, sites, room = int(real.sum()), int((block.sites >= 0).sum()), len(single.expansion.site)
    copy = np.arange(len(tiled.rows) // rows)[:, None]

    site = (copy * sites + single.records.unit[real]).ravel()
    width = k_free.expansion_width(records.total, site, copy.size * sites).reshape(-1, sites)
    held = (width.max(1) <= _WIDEST) & (np.ceil(width / k_free.TILE).sum(1) <= room)
    terms = k_free.expand(records.total * held.repeat(rows), site, copy.size * sites)

    member, owner = np.divmod(np.asarray(terms.site), sites)
    place = np.arange(len(member)) - np.searchsorted(member, member)
    owners, first = np.full((copy.size, room), len(block.sites), np.int32), np.zeros((copy.size, room))
    log_coefficient = np.full((copy.size, k_free.TILE, room), IMPOSSIBLE)
    owners[member, place], first[member, place] = owner, terms.first
    log_coefficient[member, :, place] = terms.log_coefficient.T

    chosen = records.take(
        np.where(real, copy * rows + block.rows, -1), np.tile(single.records.unit, (copy.size, 1)), single.records.units
    )
    expansion = k_free.Expansion(owners, first, log_coefficient)
    return block._replace(likelihood=KFree(single.mixture, single.observation, chosen, None, expansion)), held
