"""A limit on the work spent on a survey in which a few counts are out of all proportion to the rest.

One such count, often a code such as 999, draws the search to parameters at which every site needs a huge range of N.
Work is counted, in the units of `Likelihood.work`, and never timed, so that a result repeats.
Other surveys have no limit.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.blocks import Block, bounded, work_of
from nmix_jax.models.model import Plan
from nmix_jax.models.truncation import TooWideError

_LEAST_STRAY = 50
_BASE = 8e9  # What any survey may spend.
_ORDINARY_GRADIENTS = 400  # And besides, this many gradients of the same survey without its stray counts.
_LEAST_GRADIENTS = 40  # Blocks are refused if the whole allowance would buy fewer of their gradients.
_COMPILATION = 1.2e9  # The charge for each new shape of block.


def stray_rows(design: Design) -> np.ndarray:
    """Which counts are many times their own site's median, and the survey's other counts."""
    counts = design.counts
    if counts.max() < _LEAST_STRAY:
        return np.zeros(len(counts), bool)
    ascending = counts[np.lexsort((counts, design.site))]
    middle = np.cumsum(design.rows_per_site) - design.rows_per_site // 2 - 1
    usual = np.maximum(ascending[middle[design.site]], np.median(counts))
    suspect = (counts >= _LEAST_STRAY) & (counts > 8 * usual)
    return suspect & (counts > 3 * counts[~suspect].max())


class Allowance(NamedTuple):
    """The work that one search may do.

    Attributes:
        ordinary: The work of one gradient if the stray counts were like the others.
        cause: A sentence that names the largest of them, and what to do.
    """

    ordinary: float
    cause: str

    @classmethod
    def of(cls, problem: Problem) -> "Allowance | None":
        """None unless there are stray counts, and a range of N that the package chooses."""
        model = problem.model
        design = problem.design
        # Processes that share a search must all stop at the same step.
        if current_group().size > 1 or model.options().get("max_abundance") or not (stray := stray_rows(design)).any():
            return None
        usual_counts = np.where(stray, np.floor(np.median(design.counts)), design.counts)
        tamed = problem._replace(design=design.with_counts(usual_counts))
        start = tamed.coordinates.start(model.initial(tamed.design)[0])
        blocks = model.blocks(tamed.design, Plan(tamed.values(start)))
        if not bounded(blocks):
            return None
        row = np.where(stray, design.counts, 0).argmax()
        survey = design.survey
        remedy = "set max_abundance" if "max_abundance" in model.options() else "use likelihood='gaussian'"
        cause = (
            f"The count {design.counts[row]:.0f} at site {survey.sites[design.site[row]]}, season "
            f"{survey.seasons[design.season[row]]}, is so far above the others that summing over N would take too "
            "long. Correct it, or empty the cell if it is a code for a visit not made. If it is real, leave that "
            f"site out or {remedy}."
        )
        return cls(work_of(blocks), cause)

    @property
    def total(self) -> float:
        return _BASE + _ORDINARY_GRADIENTS * self.ordinary


class Meter:
    """Counts work against an allowance, if there is one. Each new shape of block is charged for its compilation."""

    def __init__(self, allowance: Allowance | None) -> None:
        self.allowance = allowance
        self._compiled: set[Hashable] = set()

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Put a `TooWideError` down to the stray counts."""
        try:
            yield
        except TooWideError as problem:
            if self.allowance is None:
                raise
            raise TooWideError(self.allowance.cause) from problem

    def laid_out(self, lay_out: Callable[[Plan], list[Block]], plan: Plan) -> list[Block]:
        """The plan's blocks, if a search can afford them."""
        with self.explaining():
            blocks = lay_out(plan)
        self.require(blocks)
        return blocks

    def require(self, blocks: Sequence[Block], gradients: float = _LEAST_GRADIENTS) -> None:
        """Raise `TooWideError` if this many gradients would cost much more than without the stray counts."""
        if self.allowance and gradients * (work_of(blocks) - 3 * self.allowance.ordinary) > self.allowance.total:
            raise TooWideError(self.allowance.cause)

    def share(self, blocks: Sequence[Block], gradients: int) -> float:
        """The share of the allowance that this many gradients of the blocks use."""
        if self.allowance is None:
            return 0.0
        known = len(self._compiled)
        for block in blocks:
            leaves, structure = jax.tree.flatten(block.likelihood)
            self._compiled.add((structure, *map(np.shape, leaves)))
        return (gradients * work_of(blocks) + _COMPILATION * (len(self._compiled) - known)) / self.allowance.total
