"""How many values of N each site needs for each state. Needs are shaped (sites, states)."""

import jax
import numpy as np

from nmix_jax.models.multistate.grid import JointGrid
from nmix_jax.models.multistate.processes import Process, chance
from nmix_jax.models.multistate.tally import Tally, seasonal
from nmix_jax.models.parameter import Eta, Values
from nmix_jax.models.truncation import POISSON, first_range


def _poisson_range(mean: np.ndarray) -> np.ndarray:
    return first_range(mean, mean, POISSON)


def least_ranges(tally: Tally) -> np.ndarray:
    """Enough to hold the counts themselves."""
    return tally.count.max((1, 2))[:, list(tally.counted_as)] + 2


def blind_ranges(tally: Tally, detection: float) -> np.ndarray:
    """For unknown parameters: what would do if the largest count had found this share of the animals."""
    found = least_ranges(tally) - 1
    return found + _poisson_range(found * (1 / detection - 1))


def guessed_ranges(process: Process, tally: Tally, eta: Values, reached: np.ndarray) -> np.ndarray:
    """From a rough filter, in which N is a season's largest count plus a Poisson number that it missed."""
    states = list(tally.counted_as)
    together = tally.membership @ tally.membership.T
    largest = tally.count.max(2)[..., states]
    visits = tally.made.sum(2)
    # Two visits together find more animals than the larger of their counts, hence the power below 1.
    unseen = ((1 - (chance(eta["detection"]) * tally.made).sum(2) / np.maximum(visits, 1)) ** visits**0.7)[..., states]
    certain = (together.sum(0) == 1) & (not tally.mistakes)
    capped = {name: np.minimum(x, 30) for name, x in eta.items()}
    mean = np.exp(capped["abundance"])
    inflation = 1.5 if process.breeds else 1
    # A search has yet to find how the first N divides between states that are counted together.
    need = np.maximum(least_ranges(tally), _poisson_range(mean @ together * unseen[:, 0] * inflation))
    for season in range(reached.shape[1]):
        share = (mean + 1e-9) / ((mean + 1e-9) @ together)
        mean = largest[:, season] * share + mean * unseen[:, season]
        known = largest[:, season] * certain
        uncounted = np.maximum(mean - known, 0) * inflation
        need = np.maximum(need, reached[:, season, None] * (known + _poisson_range(uncounted)))
        moves, births, arrivals = process.flows({name: x[:, season] for name, x in seasonal(capped).items()})
        mean = np.minimum((mean[..., None] * (moves + births)).sum(1) + arrivals, 1e12)
    return need


def measured_ranges(grid: JointGrid, eta: Eta, missed: np.ndarray | None, allowed: float) -> np.ndarray:
    """What leaves out no more than `allowed`, from the tails of N given the counts on a grid already tried.

    `missed` is what that grid was reported to leave out, perhaps at other values than `eta`. If the tails of any
    sites cannot be computed, those get NaN and the rest keep their ranges.
    """
    sizes = np.array(grid.sizes)
    with jax.enable_x64(True):
        probability = grid.distribution(eta).probability
    if grid.reached is not None:
        probability = probability * grid.reached[..., None, None]
    tails = np.maximum(probability.sum(1) * np.maximum(sizes / 16, 1)[:, None], 1e-300)
    last, earlier = (tails[:, np.arange(len(sizes)), sizes - back] for back in (1, 3))
    usable = np.isfinite(tails).all((1, 2))
    if missed is not None:
        usable &= missed < 1e6 * sizes.sum()
    if not usable.all():
        return np.where(usable[:, None], sizes, np.nan)
    worse = 1 if missed is None else np.maximum(missed / last.sum(1), 1)[:, None]
    excess = np.log(last * worse / allowed * len(sizes))
    within = ((tails * np.expand_dims(worse, -1) > allowed / len(sizes)) * np.arange(tails.shape[-1])).max(-1) + 2
    # A tail falls ever faster, so its last slope errs on the safe side.
    beyond = np.minimum(excess / np.maximum(np.log(earlier / last) / 2, 0.1), sizes)
    # A state's axis also holds its mistaken counts, which can exceed its N.
    least = np.maximum(least_ranges(grid.tally) * grid.tally.mistakes, 4)
    return np.maximum(np.where(excess > 0, sizes + np.ceil(beyond), within), least)
