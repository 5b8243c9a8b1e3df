"""How many values of N each site of an open model needs."""

from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.window_steps import safe_spacing
from nmix_jax.models.blocks import NEGLIGIBLE, Block
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.open.dynamics import Dynamics
from nmix_jax.models.open.grid import Grid
from nmix_jax.models.open.window import Window
from nmix_jax.models.parameter import Values

_LOW_DETECTION = 0.25  # Assumed when the parameters are unknown.
_SMALL = 128  # Up to this many nodes, a window's need is not worth estimating.


class Room(NamedTuple):
    """For each site: the nodes that a grid needs, those that windows need, and whether a grid has failed it."""

    grid: np.ndarray
    window: np.ndarray
    windowed: np.ndarray


def first_room(model: CountedPopulation, dynamics: Dynamics, design: Design, values: Values | None) -> Room:
    """A guess, which scales each season's mean count up by the first season's ratio of N to counts."""
    sites, seasons = len(design.survey.sites), len(design.survey.seasons)
    cell = design.site * seasons + design.season
    rows = np.bincount(cell, minlength=sites * seasons)
    counts = (np.bincount(cell, design.counts, sites * seasons) / np.maximum(rows, 1)).reshape(sites, seasons)
    start, found = np.zeros(sites), _LOW_DETECTION
    if values is not None:
        start, early = np.exp(np.nan_to_num(values["abundance"])), design.season == design.season.min()
        found = np.clip((design.counts[early].sum() + 1) / (start[design.site[early]].sum() + 1), 1e-12, 1)
    proven = model.proven(design).reshape(sites, seasons).max(1)
    # Counts say little about a site's own N when few of its animals are found.
    by_counts = counts.max(1) / found
    level = np.maximum(np.maximum(proven, start), by_counts - 2 * np.sqrt(by_counts * (1 - found) / found))
    spread = np.sqrt(level * max(1 - found, 0.3))
    grid, window = level + 6 * spread + 8, 11 * spread + 16
    if model.max_abundance:
        return Room(np.full(sites, model.max_abundance + 1.0), window, np.zeros(sites, bool))
    if values is not None and window.max() > _SMALL:
        window = np.maximum(window / _spacing(dynamics, values, counts / found, rows > 0, found), 48)
    return Room(grid, window, np.zeros(sites, bool))


def _spacing(dynamics: Dynamics, values: Values, n: np.ndarray, counted: np.ndarray, found: float) -> np.ndarray:
    """A cautious forecast of the spacing that each site's windows will settle on."""
    rates = {name: np.nan_to_num(values[name].reshape(len(n), -1)) for name in dynamics.reads}
    survival, gains = dynamics.expected(rates, n)
    least = np.minimum(gains, n * max(1 - found, 0.05) / 2)
    if dynamics.has_survivors:
        least = np.minimum(least, n * np.minimum(survival, 1 - survival))
    variance = np.where(counted.reshape(n.shape), least, n.max() + 1).min(1) / 2.4
    return safe_spacing(variance, np)


def more_room(guess: Room, previous: tuple[tuple[Block, np.ndarray], ...]) -> Room:
    """At least what each site had, and more for those that missed too much."""
    grid, window, windowed = (x.copy() for x in guess)
    for block, shares in previous:
        chain, real = block.likelihood, block.sites >= 0
        assert isinstance(chain, Grid | Window)
        sites, missed = block.sites[real], np.nan_to_num(shares[real], nan=np.inf)
        # The log of a tail falls at least in proportion to the range. Those close to failing get more too.
        shortfall = np.log(NEGLIGIBLE / 100) / np.log(np.clip(missed, 1e-300, 0.1))
        need = chain.size * np.where(shortfall > 1, np.clip(1.1 * shortfall**0.6, 1.2, 2.5), 1)
        if isinstance(chain, Window):
            window[sites], windowed[sites] = np.maximum(window[sites], need), True
        else:
            # Only underflow reports more than the grid's size.
            windowed[sites] = missed > (NEGLIGIBLE if chain.seasons.bound else chain.size)
            grid[sites] = np.maximum(grid[sites], chain.size if chain.seasons.bound else need)
    return Room(grid, window, windowed)
