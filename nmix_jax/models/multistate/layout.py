"""Which joint grid each site gets, and in which block."""

import math
from collections.abc import Iterator

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.joint_grid import Sizes
from nmix_jax.models.blocks import Block, pad, power_of_two
from nmix_jax.models.model import Plan
from nmix_jax.models.multistate.grid import JointGrid
from nmix_jax.models.multistate.processes import Process
from nmix_jax.models.multistate.ranges import blind_ranges, guessed_ranges, least_ranges, measured_ranges
from nmix_jax.models.multistate.tally import Sheet, seasonal
from nmix_jax.models.multistate.weights import log_ways
from nmix_jax.models.parameter import Values
from nmix_jax.models.truncation import NEGLIGIBLE, Tolerance, next_multiple, next_reserve, too_wide

MOST_NODES = 2**24
"""The most nodes that one site's grid may have over all its seasons."""
MOST_ENTRIES = 2**25
"""The most numbers that the matrices of one site's steps may hold."""

_CHUNK = 2**16  # The nodes that are taken at once.
_AFFORDABLE = 2**23  # The nodes in all that are cheap enough to keep in reserve for unknown parameters.
# The nodes, over all seasons, that one more grid must save to repay its compilation, by how often it will be used.
_SAMPLER = 1.2e5
_SEARCH = 1e6
_ONCE = 1e8


class GridLayout:
    """Lays out one design. `reached` says, for each site and season, whether its chain goes that far."""

    def __init__(self, process: Process, design: Design, sheet: Sheet, reached: np.ndarray, plan: Plan) -> None:
        self.process = process
        self.design = design
        self.sheet = sheet
        self.reached = reached
        self.plan = plan
        self.sites = design.described if plan.latent else design.surveyed
        self.seasons = reached.shape[1]
        self.by_site = frozenset(_varying(design, 0))
        self.by_season = frozenset(_varying(design, 1))
        changing = (self.by_site | self.by_season) - {"recruitment"}
        self.rebuilt = bool(changing if process.site_by_site else changing - {"survival"})

    def blocks(self) -> list[Block]:
        values = self.plan.values
        if values is None:
            return list(self._blocks(self.sites, self._blind()))
        if self.plan.previous:
            need = self._widened(values)
        else:
            eta = self.sheet.arranged(self.design, values)
            need = guessed_ranges(self.process, self.sheet.tally, eta, self.reached)
            if self.plan.tight:
                need = self._trimmed(need, values)
        return self._grouped(need, _SAMPLER if self.plan.tight else _SEARCH)

    def _trimmed(self, guess: np.ndarray, values: Values) -> np.ndarray:
        """A sampler repays the cost of measuring. Few counts mean a wide posterior, and so a wide margin."""
        need = guess.copy()
        allowed = 10 ** -min(8 + 130 / np.sqrt(self.design.counts.sum() + 1), 16)
        for block in self._grouped(guess, _ONCE):
            need[block.sites[block.real]] = self._measured(block, values, None, allowed)
        return need

    def _widened(self, values: Values) -> np.ndarray:
        """At least what each site had, and more for those that missed too much."""
        need = least_ranges(self.sheet.tally)
        allowed = Tolerance.DRAWS / 100 if self.plan.tight else NEGLIGIBLE
        for block, shares in self.plan.previous:
            assert isinstance(block.likelihood, JointGrid)
            sizes = np.array(block.likelihood.sizes)
            missed = np.where(block.real, shares, 0)
            if not (missed <= allowed).all():
                sizes = np.maximum(sizes, self._measured(block, values, missed, allowed / 30))
            need[block.sites[block.real]] = sizes
        return need

    def _measured(self, block: Block, values: Values, missed: np.ndarray | None, allowed: float) -> np.ndarray:
        """A joint grid costs the product of its ranges, so each is grown by its own tail and not by a rule of thumb."""
        assert isinstance(block.likelihood, JointGrid)
        need = measured_ranges(block.likelihood, block.eta(self.design, values), missed, allowed)
        if (lost := np.isnan(need).any(1)).any():
            site = np.where(block.real, block.sites, block.sites[0])[lost.argmax()]
            problem = "The counts are impossible, or N is out of all reach, at these parameter values."
            raise too_wide(self.design, site, problem, "Check any parameters that are fixed.")
        return need[block.real]

    def _grouped(self, need: np.ndarray, worth: float) -> list[Block]:
        need = next_multiple(need[self.sites], 1 if self.plan.tight else 4)
        order = np.argsort(np.log(need).sum(1), kind="stable")
        self._require_fit(self.sites[order[-1]], need[order[-1]])
        groups = self._split(order, need, worth)
        return [block for group in groups for block in self._blocks(np.sort(self.sites[group]), _sizes(need[group]))]

    def _split(self, group: np.ndarray, need: np.ndarray, worth: float) -> list[np.ndarray]:
        """Cut a run of sites in two wherever that saves more than `worth` nodes, or the run's grid is too large."""
        if len(group) == 1:
            self._require_fit(self.sites[group[0]], need[group[0]])
            return [group]
        count = np.arange(1, len(group) + 1)
        lower, upper = (np.maximum.accumulate(need[run]).prod(1) * count for run in (group, group[::-1]))
        work = lower[:-1] + upper[-2::-1]
        if (lower[-1] - work.min()) * self.seasons < worth and self._fits(need[group].max(0)):
            return [group]
        return [part for half in np.split(group, [work.argmin() + 1]) for part in self._split(half, need, worth)]

    def _blind(self) -> Sizes:
        """For unknown parameters, the next of three grids: for ordinary values, a generous one, and one between."""
        least, ordinary, generous = (blind_ranges(self.sheet.tally, p)[self.sites] for p in (0.95, 0.5, 0.15))
        self._require_fit(self.sites[least.prod(1).argmax()], least.max(0))
        affordable = (_AFFORDABLE / len(self.sites) / self.seasons) ** (1 / self.process.states)
        top = np.maximum(generous.max(0), np.clip(affordable, 96, 512))
        while not self._fits(top):
            top = np.maximum(top * 0.97, least.max(0))
        first = np.quantile(ordinary, 0.7, axis=0) if self.process.site_by_site else ordinary.max(0)
        first = np.clip(first, np.minimum(top / 4, 32), top)
        grids = [_sizes(np.ceil(np.minimum(need, top))[None]) for need in (first, np.sqrt(first * top), top)]
        if self.plan.previous:
            last = self.plan.previous[0][0].likelihood
            assert isinstance(last, JointGrid)
            grids = [sizes for sizes in grids if math.prod(sizes) > math.prod(last.sizes)]
        return next_reserve(grids)

    def _blocks(self, sites: np.ndarray, sizes: Sizes) -> Iterator[Block]:
        """One block if the plan is tight, and otherwise one for each chunk, so that other data reuse its shape."""
        each = math.prod(sizes) + (self.process.largest_matrix(sizes) / 16 if self.rebuilt else 0)
        most = 1 if self.process.site_by_site else max(min(_CHUNK / each, MOST_NODES / self._nodes(sizes)), 1)
        if self.plan.tight:
            chunks = math.ceil(len(sites) / int(most))
            chunk = math.ceil(len(sites) / chunks)
            capacity = chunk * chunks
        else:
            chunk = power_of_two(min(len(sites), (most + 1) / 2))
            capacity = chunk
        for start in range(0, len(sites), capacity):
            members = pad(sites[start : start + capacity], capacity)
            tally, rows = self.sheet.take(members)
            reached = None if self.reached[self.sites].all() else self.reached[members]
            ways = log_ways(tally, sizes)
            grid = JointGrid(self.process, tally, ways, reached, sizes, chunk, self.by_site, self.by_season)
            yield Block(grid, members, rows)

    def _nodes(self, sizes: np.ndarray | Sizes) -> float:
        visits = self.sheet.rows.shape[2] * self.sheet.tally.mistakes
        return math.prod(map(float, sizes)) * self.seasons * (1 + visits)

    def _fits(self, sizes: np.ndarray) -> bool:
        entries = self.process.largest_matrix(tuple(map(math.ceil, sizes))) * (self.seasons if self.rebuilt else 1)
        return self._nodes(np.ceil(sizes)) <= MOST_NODES and entries <= MOST_ENTRIES

    def _require_fit(self, site: np.integer, sizes: np.ndarray) -> None:
        if not self._fits(sizes):
            shape = " × ".join(f"{size:,.0f}" for size in sizes)
            problem = f"The exact likelihood needs a grid of {shape} values of N, which would not fit in memory."
            remedy = "Use likelihood='gaussian', whose cost does not depend on the counts."
            raise too_wide(self.design, site, problem, remedy)


def _sizes(need: np.ndarray) -> Sizes:
    return tuple(map(int, need.max(0)))


def _varying(design: Design, axis: int) -> Iterator[str]:
    """The seasonal parameters that can differ between sites (axis 0) or between seasons (axis 1)."""
    shape = len(design.survey.sites), len(design.survey.seasons), -1
    for name, predictor in seasonal(design.predictors).items():
        cells = np.column_stack([predictor.matrix, predictor.offset]).reshape(shape)
        cells = cells[:, :-1] if predictor.level == "step" else cells
        if predictor.encoding.formula.has_random_terms or not (cells == cells.take([0], axis)).all():
            yield name
