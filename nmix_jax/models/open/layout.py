"""Which open likelihood each site gets, with how many nodes, and in which block."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.models.blocks import Block, Capacity, power_of_two, runs
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.devices import block_scale
from nmix_jax.models.model import Plan
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.open.dynamics import Dynamics
from nmix_jax.models.open.grid import Grid, Sharing, log_ways
from nmix_jax.models.open.ranges import Ranges, guessed_ranges, widened_ranges
from nmix_jax.models.open.window import Window
from nmix_jax.models.truncation import SIZES, compiled_size, next_multiple, next_reserve, require_bound_within, too_wide

MOST_WINDOW_TERMS = 2**27
"""The most seasons × nodes² that one site's windows may have."""
MOST_NORMAL_NODES = 3072

_SHARED_BLOCK_TERMS = 50_000  # Of sites × seasons × nodes, in a block whose sites share a transition matrix.
_OWN_BLOCK_TERMS = 2**23  # Of sites × seasons × nodes², in any other.
_RESERVE_TERMS = 2**33  # Of sites × seasons × nodes², in the windows kept for unknown parameters.
_COMPILATION = 3e7  # As many nanoseconds of one evaluation as it is worth to compile for one more size.
_REUSED = np.array([48, 96, 256])  # Grids that a search keeps to if it can. Few sites need the largest.


class Kind(NamedTuple):
    """A likelihood and its number of nodes."""

    window: bool
    size: int


class OpenLayout:
    """Lays out one design for one open model. `normal` is whether its transitions are approximated as normal."""

    def __init__(self, model: CountedPopulation, dynamics: Dynamics, normal: bool, design: Design, plan: Plan) -> None:
        self.model = model
        self.dynamics = dynamics
        self.normal = normal
        self.design = design
        self.plan = plan
        self.records = model.records(design)
        self.sharing = sharing_of(dynamics, design)
        self.shares_matrix = self.sharing != "none" or (dynamics.staged and not normal)
        self.cubic = dynamics.has_survivors and not dynamics.staged
        self.reached = steps_known(dynamics, design) if plan.latent else _until_last_count(design)
        self.sites = design.described if plan.latent else design.surveyed
        self.seasons = len(design.survey.seasons)
        self.widest_window = int(SIZES[SIZES**2 * self.seasons <= MOST_WINDOW_TERMS].max())

    def blocks(self) -> list[Block]:
        ranges = guessed_ranges(self.model, self.dynamics, self.design, self.plan.values)
        if self.plan.values is None:
            return list(self._blocks(self._next_blind_kind(ranges), self.sites))
        ranges = widened_ranges(ranges, self.plan.previous)
        windowed = (ranges.windowed | (ranges.grid > self._largest_grid()))[self.sites] & (not self.normal)
        blocks: list[Block] = []
        for window, need in ((False, ranges.grid), (True, ranges.window)):
            sites = self.sites[windowed == window]
            self._require_fit(sites, need[sites], self.widest_window if window else MOST_NORMAL_NODES)
            sizes = self._merged(window, self._rounded(window, need[sites]))
            for size in np.unique(sizes):
                blocks += self._blocks(Kind(window, int(size)), sites[sizes == size])
        return blocks

    def _largest_grid(self) -> int:
        """Beyond this, windows are the cheaper."""
        if not self.shares_matrix:
            return 192
        if self.cubic:
            return 384
        return 1024 if self.model.max_abundance else 768

    def _require_fit(self, sites: np.ndarray, need: np.ndarray, limit: int) -> None:
        if need.max(initial=0) <= limit:
            return
        if self.normal and self.model.max_abundance:
            require_bound_within(self.model.max_abundance, limit)
        problem = f"This likelihood can sum over {limit:,} values of N in each season, and needs {need.max():,.0f}."
        other = "the exact likelihood" if self.normal else "likelihood='gaussian'"
        raise too_wide(self.design, sites[need.argmax()], problem, f"Use {other}, which suits large counts.")

    def _rounded(self, window: bool, need: np.ndarray) -> np.ndarray:
        return next_multiple(need, 8) if self.model.max_abundance and not window else compiled_size(need)

    def _merged(self, window: bool, sizes: np.ndarray) -> np.ndarray:
        """Move sites up to a larger size, wherever that costs less than compiling for their own.

        A search goes through several layouts, which share their code if they keep to a few sizes.
        """

        def cost(size: float, sites: int) -> float:
            shared = self.shares_matrix and not window
            steps = sites * self.seasons * (size * (100 + size) if shared else 40 * size**2)
            return (steps + size**3 * (shared and self.cubic)) * (100 if self.plan.tight else 1)

        def moved_up(sizes: np.ndarray, size: int, larger: int) -> np.ndarray:
            moving = sizes == size
            cheap = cost(larger, moving.sum()) - cost(size, moving.sum()) < _COMPILATION
            return np.where(moving, larger, sizes) if cheap and size not in compiled else sizes

        chains = [] if self.plan.tight else [block.likelihood for block, _ in self.plan.previous]
        compiled = {chain.size for chain in chains if isinstance(chain, Window if window else Grid)}
        if not (window or self.plan.tight or self.model.max_abundance):
            for size in np.unique(sizes[sizes < _REUSED[-1]]):
                sizes = moved_up(sizes, size, int(compiled_size(size, _REUSED)))
        for size in np.unique(sizes)[-2::-1]:
            sizes = moved_up(sizes, size, sizes[sizes > size].min())
        return sizes

    def _capacity(self, kind: Kind, sites: np.ndarray) -> Capacity | None:
        """At the sizes that a search reuses, a block's shape stays the same as sites come and go."""
        shared = self.shares_matrix and not kind.window
        cells = _SHARED_BLOCK_TERMS / kind.size if shared else _OWN_BLOCK_TERMS / kind.size**2
        if shared and kind.size in _REUSED and not self.plan.tight:
            sites = self.sites
        most_sites = power_of_two(min(len(sites), max(cells * block_scale() / self.seasons / 2, 1)))
        if len(sites) <= most_sites and (self.plan.tight or not shared):
            return None
        rows = self.design.rows_per_site[sites]
        return most_sites, power_of_two(max(most_sites * rows.mean(), rows.max()))

    def _blocks(self, kind: Kind, sites: np.ndarray) -> Iterator[Block]:
        model = self.model
        for run in runs(self.design, self.records, sites, self._capacity(kind, sites)):
            reached = (self.reached[run.sites] & (run.sites >= 0)[:, None]).T.copy()
            reached[0] = True
            seasons = Seasons(
                model.mixture, model.observation, self.dynamics, run.records, reached, model.max_abundance
            )
            yield run.block(Window(seasons, kind.size) if kind.window else self._grid(seasons, kind.size))

    def _grid(self, seasons: Seasons, size: int) -> Grid:
        in_reserve = self.plan.values is None and self.plan.previous  # Seldom used, so not worth a large table.
        ways = None if in_reserve else log_ways(seasons, size)
        return Grid(seasons, ways, size, self.sharing, self._exact_rows(size) if self.normal else 0)

    def _exact_rows(self, size: int) -> int:
        """Rows for Parker's triangle at gains several times those planned for."""
        gains = float(size)
        if (values := self.plan.values) is not None:
            shape = len(self.reached), -1, 1
            rates = {name: np.nan_to_num(values[name]).reshape(shape) for name in self.dynamics.reads}
            gains = self.dynamics.expected(rates, np.linspace(0, size, 9))[1].max()
        return min(power_of_two(gains, 16), 3 * size // 8 + 1)

    def _next_blind_kind(self, ranges: Ranges) -> Kind:
        """For unknown parameters: the kind that comes after the previous one, for every site."""
        kinds = self._blind_kinds(ranges)
        for block, _ in self.plan.previous[:1]:
            failed = block.likelihood
            assert isinstance(failed, Grid | Window)
            kinds = [kind for kind in kinds if kind > Kind(isinstance(failed, Window), failed.size)]
        return next_reserve(kinds)

    def _blind_kinds(self, ranges: Ranges) -> list[Kind]:
        """One that suits the counts at ordinary parameters, then the widest grid and windows that are affordable."""
        bound = self.model.max_abundance
        need = ranges.grid[self.sites]
        if self.normal or need.max() <= self._largest_grid():
            need = need if bound else 1.25 * need
            self._require_fit(self.sites, need, MOST_NORMAL_NODES)
            kinds = [Kind(False, int(self._rounded(False, need.max())))]
            if not bound and 1.5 * kinds[0].size <= self._largest_grid():
                kinds.append(Kind(False, self._largest_grid()))
        else:
            kinds = [self._blind_window(1.5 * ranges.window[self.sites].max(), 768)]
        affordable = np.sqrt(_RESERVE_TERMS / len(self.sites) / self.seasons)
        widest = self._blind_window(affordable, min(512 if self.cubic else 1024, (bound or np.inf) + 1))
        worthwhile = not kinds[-1].window or 1.5 * kinds[-1].size <= widest.size
        return [*kinds, widest] if worthwhile and not self.normal else kinds

    def _blind_window(self, need: float, most: float) -> Kind:
        return Kind(True, int(compiled_size(np.clip(need, 96, min(most, self.widest_window)))))


def steps_known(dynamics: Dynamics, design: Design) -> np.ndarray:
    """For each site and season, whether every step up to it has its covariates."""
    shape = len(design.survey.sites), len(design.survey.seasons)
    known = np.all([np.isfinite(design.predictors[p.name].offset).reshape(shape) for p in dynamics.parameters], 0)
    return np.logical_and.accumulate(np.insert(known[:, :-1], 0, True, axis=1), axis=1)


def _until_last_count(design: Design) -> np.ndarray:
    last = np.zeros(len(design.survey.sites), int)
    last[design.site] = design.season
    return np.arange(len(design.survey.seasons)) <= last[:, None]


def sharing_of(dynamics: Dynamics, design: Design) -> Sharing:
    """Whether one transition matrix serves all steps, all sites within a season, or none but its own."""
    read = [design.predictors[name] for name in dynamics.reads]
    varying = [p for p in read if p.varies or np.ptp(np.nan_to_num(p.offset)) > 0]
    for predictor in varying:
        if predictor.level != "step" or predictor.encoding.formula.has_random_terms:
            return "none"
        for values in (predictor.matrix, predictor.offset):
            steps = values.reshape(len(design.survey.sites), len(design.survey.seasons), -1)[:, :-1]
            if not (steps == steps[0]).all():
                return "none"
    return "season" if varying else "all"
