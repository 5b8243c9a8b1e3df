"""How many values of N each site of an open model needs."""

from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.window_steps import safe_spacing
from nmix_jax.models.blocks import Block
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.open.dynamics import Dynamics
from nmix_jax.models.open.grid import Grid
from nmix_jax.models.open.window import Window
from nmix_jax.models.parameter import Values
from nmix_jax.models.truncation import NEGLIGIBLE, USUAL, Tolerance, first_range, nan_as_failure, wider_range

_LOW_DETECTION = 0.25  # Assumed when the parameters are unknown.
_SMALL = 128  # Up to this many nodes, a window's need is not worth estimating.
_HEADROOM = 1.1  # A wider block is slow to compile, so it should seldom fail in its turn.


class Ranges(NamedTuple):
    """For each site: the nodes that a grid needs, those that windows need, and whether a grid has failed it."""

    grid: np.ndarray
    window: np.ndarray
    windowed: np.ndarray


def share_found(design: Design, start: np.ndarray) -> float:
    """The ratio of the first season's counts to `start`, each site's expected N then."""
    early = design.season == design.season.min()
    return np.clip((design.counts[early].sum() + 1) / (start[design.site[early]].sum() + 1), 1e-12, 1)


def peak_moments(count: np.ndarray, found: float, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rough mean, of at least `least`, and variance for the N behind a count that found this share of it."""
    scaled_up = count / found
    # Counts say little about a site's own N when few of its animals are found.
    mean = np.maximum(least, scaled_up - 2 * np.sqrt(scaled_up * (1 - found) / found))
    return mean, mean * max(1 - found, 0.3)


def guessed_ranges(model: CountedPopulation, dynamics: Dynamics, design: Design, values: Values | None) -> Ranges:
    """Scales each season's mean count up by the first season's ratio of N to counts."""
    sites = len(design.survey.sites)
    seasons = len(design.survey.seasons)
    cell = design.site * seasons + design.season
    rows = np.bincount(cell, minlength=sites * seasons)
    counts = (np.bincount(cell, design.counts, sites * seasons) / np.maximum(rows, 1)).reshape(sites, seasons)
    start = np.zeros(sites) if values is None else np.exp(np.nan_to_num(values["abundance"]))
    found = _LOW_DETECTION if values is None else share_found(design, start)
    proven = model.proven(design).reshape(sites, seasons).max(1)
    mean, variance = peak_moments(counts.max(1), found, np.maximum(proven, start))
    grid = first_range(mean, variance, USUAL)
    window = 11 * np.sqrt(variance) + 16  # Both tails, and none of the values below them.
    if model.max_abundance:
        grid = np.full(sites, model.max_abundance + 1.0)
    elif values is not None and window.max() > _SMALL:
        window = np.maximum(window / _spacing(dynamics, values, counts / found, rows > 0, found), 48)
    return Ranges(grid, window, np.zeros(sites, bool))


def _spacing(dynamics: Dynamics, values: Values, n: np.ndarray, counted: np.ndarray, found: float) -> np.ndarray:
    """A cautious forecast of the spacing that each site's windows will settle on."""
    rates = {name: np.nan_to_num(values[name].reshape(len(n), -1)) for name in dynamics.reads}
    survival, gains = dynamics.expected(rates, n)
    least = np.minimum(gains, n * max(1 - found, 0.05) / 2)
    if dynamics.has_survivors:
        least = np.minimum(least, n * np.minimum(survival, 1 - survival))
    variance = np.where(counted.reshape(n.shape), least, n.max() + 1).min(1) / 2.4
    return safe_spacing(variance, np)


def widened_ranges(guess: Ranges, previous: tuple[tuple[Block, np.ndarray], ...]) -> Ranges:
    """At least what each site had, and more for those that missed too much."""
    grid, window, windowed = (x.copy() for x in guess)
    for block, shares in previous:
        chain = block.likelihood
        assert isinstance(chain, Grid | Window)
        sites = block.sites[block.real]
        missed = nan_as_failure(shares[block.real])
        need = wider_range(chain.size, missed, _HEADROOM)
        if isinstance(chain, Window):
            window[sites] = np.maximum(window[sites], need)
            windowed[sites] = True
        elif chain.seasons.bound:
            # With the user's bound, all that is missed is lost to underflow, which only windows avoid.
            grid[sites] = np.maximum(grid[sites], chain.size)
            windowed[sites] = missed > NEGLIGIBLE
        else:
            # The guess is generous, so it serves only where too much was missed to show how long the tail is.
            grid[sites] = np.maximum(grid[sites] * (missed > Tolerance.SCREENING), np.minimum(need, 2 * chain.size))
            windowed[sites] = missed > chain.size  # Only underflow reports more than the grid's size.
    return Ranges(grid, window, windowed)
