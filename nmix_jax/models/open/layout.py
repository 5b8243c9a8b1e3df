"""Which open likelihood each site gets, with how many nodes, and in which block.

The first choice is a guess from the counts and the parameters. Every evaluation reports what it missed, and
sites that missed too much come back here for more room.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.models.blocks import NO_RESERVE, Block, TooWideError, power_of_two, runs
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.model import Plan
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.open.dynamics import Dynamics
from nmix_jax.models.open.grid import Grid, Sharing, log_ways
from nmix_jax.models.open.ranges import Room, first_room, more_room
from nmix_jax.models.open.window import Window

MOST_WINDOW_TERMS = 2**27
"""The most seasons × nodes² that one site's windows may have."""
MOST_NORMAL_NODES = 3072

_SIZES = np.array([16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192])
_BLOCK_TERMS = {"shared": 2**19, "own": 2**23}
_RESERVE_TERMS = 2**33  # Of sites × seasons × nodes², in the windows kept for unknown parameters.
_COMPILATION = 1e8  # As many nanoseconds of one evaluation as it is worth to compile for one more size.


class Kind(NamedTuple):
    """A likelihood and its number of nodes."""

    window: bool
    size: int


class Layout:
    """Lays out one design for one open model."""

    def __init__(self, model: CountedPopulation, dynamics: Dynamics, normal: bool, design: Design, plan: Plan) -> None:
        self.model, self.dynamics, self.normal, self.design, self.plan = model, dynamics, normal, design, plan
        self.records, self.sharing = model.records(design), sharing_of(dynamics, design)
        self.shares_matrix = self.sharing != "none" or (dynamics.staged and not normal)
        self.reached = steps_known(dynamics, design) if plan.latent else _until_last_count(design)
        self.sites = design.described if plan.latent else design.surveyed

    def blocks(self) -> list[Block]:
        room = first_room(self.model, self.dynamics, self.design, self.plan.values)
        if self.plan.values is None:
            return list(self._blind(room))
        if self.plan.previous:
            room = more_room(room, self.plan.previous)
        window = (room.windowed | (room.grid > self._largest_grid()))[self.sites] & (not self.normal)
        blocks = []
        for windowed, need in ((False, room.grid), (True, room.window)):
            sites = self.sites[window == windowed]
            sizes = self._merged(windowed, self._sizes(windowed, need[sites]))
            for size in np.unique(sizes):
                kind = Kind(windowed, int(size))
                blocks += [Block(self._chain(kind, s), *rest) for s, *rest in self._runs(kind, sites[sizes == size])]
        return blocks

    def _largest_grid(self) -> int:
        """Beyond this, windows are the cheaper."""
        if not self.shares_matrix:
            return 192
        return (
            384
            if self.dynamics.has_survivors and not self.dynamics.staged
            else 1024
            if self.model.max_abundance
            else 768
        )

    def _sizes(self, window: bool, need: np.ndarray) -> np.ndarray:
        most = self._widest() if window else MOST_NORMAL_NODES
        if need.max(initial=0) > most:
            other = "the exact likelihood" if self.normal else "likelihood='gaussian'"
            raise TooWideError(
                f"These counts are too large for this likelihood: a site needs {need.max():,.0f} values of N in each "
                f"season, and the limit here is {most:,}. Use {other}, which suits large counts."
            )
        if self.model.max_abundance and not window:
            return (need // 8 + (need % 8 > 0)).astype(int) * 8
        return _SIZES[np.searchsorted(_SIZES, need)]

    def _merged(self, window: bool, sizes: np.ndarray) -> np.ndarray:
        """Move sites up to the next size in use, wherever that costs less than compiling for their own."""

        def cost(size: float) -> float:
            cell = size * (100 + size) if self.shares_matrix and not window else 40 * size**2
            return cell * len(self.design.survey.seasons) * (100 if self.plan.tight else 1)

        sizes, used = sizes.copy(), np.unique(sizes)[::-1]
        larger = used[0] if len(used) else 0
        for size in used[1:]:
            if (sizes == size).sum() * (cost(larger) - cost(size)) < _COMPILATION:
                sizes[sizes == size] = larger
            else:
                larger = size
        return sizes

    def _runs(self, kind: Kind, sites: np.ndarray) -> Iterator[tuple[Seasons, np.ndarray, np.ndarray]]:
        seasons, rows = len(self.design.survey.seasons), self.design.rows_per_site[sites]
        shared = self.shares_matrix and not kind.window
        most = _BLOCK_TERMS["shared"] / kind.size if shared else _BLOCK_TERMS["own"] / kind.size**2
        count = power_of_two(min(len(sites), max(most / seasons / 2, 1)))
        whole = len(sites) <= count and (self.plan.tight or not shared)
        room = None if whole else (count, power_of_two(max(count * rows.mean(), rows.max())))
        for _, members, chosen, records in runs(self.design, self.records, sites, room):
            reached = (self.reached[members] & (members >= 0)[:, None]).T.copy()
            reached[0] = True
            model = self.model
            yield (
                Seasons(model.mixture, model.observation, self.dynamics, records, reached, model.max_abundance),
                members,
                chosen,
            )

    def _chain(self, kind: Kind, seasons: Seasons) -> Grid | Window:
        if kind.window:
            return Window(seasons, kind.size)
        in_reserve = self.plan.values is None and self.plan.previous  # Seldom used, so not worth a large table.
        ways = None if in_reserve else log_ways(seasons, kind.size)
        return Grid(seasons, ways, kind.size, self.sharing, self._exact_rows(kind.size) if self.normal else 0)

    def _exact_rows(self, size: int) -> int:
        """Rows for Parker's triangle at gains several times those planned for."""
        gains, values = float(size), self.plan.values
        if values is not None:
            rates = {
                name: np.nan_to_num(values[name]).reshape(len(self.reached), -1, 1) for name in self.dynamics.reads
            }
            gains = self.dynamics.expected(rates, np.linspace(0, size, 9))[1].max()
        return min(power_of_two(gains, 16), 3 * size // 8 + 1)

    def _blind(self, room: Room) -> Iterator[Block]:
        """For unknown parameters: the kind that comes after the previous one, for every site."""
        kinds = self._blind_kinds(room)
        if self.plan.previous:
            last = self.plan.previous[0][0].likelihood
            assert isinstance(last, Grid | Window)
            kinds = [kind for kind in kinds if kind > Kind(isinstance(last, Window), last.size)]
        if not kinds:
            raise TooWideError(NO_RESERVE)
        for seasons, members, rows in self._runs(kinds[0], self.sites):
            yield Block(self._chain(kinds[0], seasons), members, rows)

    def _blind_kinds(self, room: Room) -> list[Kind]:
        """One that suits the counts at ordinary parameters, then the widest grid and windows that are affordable."""
        bound, need = self.model.max_abundance, room.grid[self.sites].max(keepdims=True)
        if self.normal or need[0] <= self._largest_grid():
            kinds = [Kind(False, int(self._sizes(False, need if bound else 1.25 * need)[0]))]
            if not bound and 1.5 * kinds[0].size <= self._largest_grid():
                kinds.append(Kind(False, self._largest_grid()))
        else:
            need = np.clip(1.5 * room.window[self.sites].max(keepdims=True), 96, min(768, self._widest()))
            kinds = [Kind(True, int(self._sizes(True, need)[0]))]
        cubic = self.dynamics.has_survivors and not self.dynamics.staged
        affordable = np.sqrt(_RESERVE_TERMS / len(self.sites) / len(self.design.survey.seasons))
        need = np.clip([affordable], 96, min(512 if cubic else 1024, self._widest(), (bound or np.inf) + 1))
        widest = Kind(True, int(self._sizes(True, need)[0]))
        worthwhile = not kinds[-1].window or 1.5 * kinds[-1].size <= widest.size
        return [*kinds, widest] if worthwhile and not self.normal else kinds

    def _widest(self) -> int:
        return int(_SIZES[_SIZES**2 * len(self.design.survey.seasons) <= MOST_WINDOW_TERMS].max())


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
    read = [design.predictors[name] for name in dynamics.reads]
    varying = [p for p in read if p.varies or np.ptp(np.nan_to_num(p.offset)) > 0]
    for predictor in varying:
        if predictor.level != "step" or predictor.encoding.formula.random:
            return "none"
        for values in (predictor.matrix, predictor.offset):
            steps = values.reshape(len(design.survey.sites), len(design.survey.seasons), -1)[:, :-1]
            if not (steps == steps[0]).all():
                return "none"
    return "season" if varying else "all"
