"""Blocks for a likelihood whose parameters are the caller's to choose."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from nmix_jax.data.design.design import Design
from nmix_jax.inference.objective.fallback import share_missed
from nmix_jax.models.blocks import Block, Likelihood, bounded
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Model, Plan
from nmix_jax.models.parameter import Eta, Values
from nmix_jax.models.truncation import Miss, Tolerance, TooWideError, widen_until_it_holds

_MOST_TIGHT_ROWS = 10**5
_MOST_RESERVES = 2
_MOST_WIDENINGS = 12  # For each set of values.
_MARGIN = 1e-6  # Blocks that hold are widened once more, as if they had missed this share.


class Reserves:
    """One range of N to try first, wider ones in reserve, and any other on request.

    The first holds at and around the values in `near`, or if there are none at ordinary parameters for these counts.
    """

    def __init__(self, model: Model, design: Design, near: Sequence[Values]) -> None:
        self.model = model
        self.design = _open_to_offsets(design)
        tight = len(design.rows) < _MOST_TIGHT_ROWS
        self._ordinary = model.blocks(self.design, Plan(tight=tight))
        self.first = self._ordinary
        self.bounded = bounded(self.first)
        if near and self.bounded:
            self.first = self.covering(near, tight)
            with contextlib.suppress(TooWideError):
                wider = model.blocks(self.design, Plan(near[-1], tight, previous=_failed(self.first, _MARGIN)))
                self.first = self.covering(near, tight, wider)

    @functools.cached_property
    def reserves(self) -> list[list[Block]]:
        """Ever wider ranges, in small blocks so that a few failing sites cost little."""
        found = [self._ordinary]
        with contextlib.suppress(TooWideError):
            for _ in range(_MOST_RESERVES):
                found.append(self.model.blocks(self.design, Plan(previous=_failed(found[-1], 1))))
        return found[1:]

    def covering(self, points: Sequence[Values], tight: bool, start: list[Block] | None = None) -> list[Block]:
        """Blocks that leave out next to nothing at any of these values. Raises `TooWideError` if none fit."""
        blocks = start or self.model.blocks(self.design, Plan(points[0], tight))

        def widen(miss: Miss) -> None:
            nonlocal blocks
            plan = Plan(miss.values, tight, previous=tuple(zip(blocks, miss.shares, strict=True)))
            blocks = self.model.blocks(self.design, plan)

        attempts = _MOST_WIDENINGS * len(points)
        widen_until_it_holds(lambda: self._miss(blocks, points), widen, Tolerance.GIVEN_VALUES, attempts=attempts)
        return blocks

    def _miss(self, blocks: Sequence[Block], points: Sequence[Values]) -> Miss:
        """At the first of the points where the blocks fail, or else at the last."""
        for values in points:
            with jax.enable_x64(True):
                shares = [np.asarray(_missed(b.likelihood, b.eta(self.design, values), b.real)) for b in blocks]
            miss = Miss(shares, values)
            if miss.error > Tolerance.GIVEN_VALUES:
                break
        return miss


def _failed(blocks: Sequence[Block], share: float) -> tuple[tuple[Block, np.ndarray], ...]:
    return tuple((block, np.full(len(block.sites), share)) for block in blocks)


def _open_to_offsets(design: Design) -> Design:
    """The design as a layout must see it: any parameter but a step's may differ from one unit to the next."""
    predictors = {
        name: p if p.level == "step" else replace(p, offset=p.offset + np.linspace(0, 1e-9, len(p.offset)))
        for name, p in design.predictors.items()
    }
    return replace(design, predictors=predictors)


@quick_jit
def _missed(likelihood: Likelihood, eta: Eta, real: Array) -> Array:
    return share_missed(likelihood, eta, real)[1]
