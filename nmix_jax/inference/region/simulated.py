"""A region's totals at draws of the parameters, with every cell's N simulated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.region.cells import Cells
from nmix_jax.inference.region.linked import linked_share

_MOST_VALUES = 2**22
_MOST_POPULATIONS = 2**14


class Simulated(NamedTuple):
    """Shaped (draws, groups, totals). `outside` and `usable` are as in `delta.Totals`."""

    totals: np.ndarray
    outside: np.ndarray
    usable: np.ndarray


class _Run(NamedTuple):
    """Some cells that have all of their covariates.

    Attributes:
        cells: Which they are.
        n: Shaped (cells, draws, totals).
        first_mean: The mean of exp(abundance) at each.
        any_unknown: Whether an unknown effect added to abundance.
    """

    cells: np.ndarray
    n: np.ndarray
    first_mean: np.ndarray
    any_unknown: bool


def simulated_totals(problem: Problem, draws: Draws, cells: Cells, count: int, rng: np.random.Generator) -> Simulated:
    """`count` is the number of totals that a group has, such as its seasons."""
    length = len(draws.coefficients)
    totals, outside = np.zeros((2, len(cells.labels), length, count))
    first_mean = np.zeros(len(cells))
    usable = np.zeros(len(cells), bool)
    any_unknown = False
    for run in _runs(problem, draws, cells, count, 1, rng):
        usable[run.cells] = True
        first_mean[run.cells] = run.first_mean
        any_unknown |= run.any_unknown
        np.add.at(totals, cells.group[run.cells], run.n)
        beyond = cells.outside[run.cells]
        np.add.at(outside, cells.group[run.cells][beyond], run.n[beyond])
    if any_unknown:
        by_term = problem.design.covariance.split_hyperparameters(np.median(draws.hyperparameters, 0))
        sd = np.sqrt(np.log1p(np.maximum(linked_share(cells, first_mean, by_term), 0)))[:, None, None]
        together = np.exp(sd * rng.normal(size=(len(sd), length, 1)) - sd**2 / 2)
        totals *= together
        outside *= together
    return Simulated(totals.swapaxes(0, 1), outside.swapaxes(0, 1), usable)


def simulated_means(
    problem: Problem, draws: Draws, cells: Cells, count: int, repeats: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of so many `repeats` of each N, shaped (draws, cells, totals), and which cells are usable."""
    means = np.zeros((len(cells), len(draws.coefficients), count))
    usable = np.zeros(len(cells), bool)
    for run in _runs(problem, draws, cells, count, repeats, rng):
        usable[run.cells] = True
        means[run.cells] = run.n
    return means.swapaxes(0, 1), usable


def _runs(
    problem: Problem, draws: Draws, cells: Cells, count: int, repeats: int, rng: np.random.Generator
) -> Iterator[_Run]:
    model, design, coordinates, _ = problem
    coefficients = coordinates.split(draws.coefficients.T)
    hyperparameters = design.covariance.split_hyperparameters(draws.hyperparameters)
    effects = design.covariance.split_effects(draws.effects)
    length = len(draws.coefficients)
    each = length * repeats
    # The model simulates on a design, of which it needs only the shape. Each cell at each draw is one site of it.
    populations = min(_MOST_POPULATIONS, len(cells) * each)
    shape = design.select_sites(np.full(populations, design.surveyed[0]))
    with Progress("Simulating cells", len(cells), "cell") as progress:
        for part, encoded in cells.chunks(max(_MOST_VALUES // max(each * count, cells.width), 1)):
            values = {}
            any_unknown = False
            for name, own in encoded.items():
                linear, variance = own.at_draws(coefficients[name].T, hyperparameters, effects)
                repeated = np.broadcast_to(linear, (repeats, *linear.shape))
                if np.any(variance):
                    any_unknown |= name == cells.abundance
                    repeated = repeated + np.sqrt(variance) * rng.normal(size=repeated.shape)
                values[name] = repeated.reshape(each, len(part), -1).swapaxes(0, 1)
            known = np.all([np.isfinite(own).all((1, 2)) for own in values.values()], 0)
            flat = {name: own[known].reshape(-1, own.shape[2]) for name, own in values.items()}
            n = np.empty((known.sum() * each, count))
            for start in range(0, len(n), populations):
                taken = np.minimum(start + np.arange(populations), len(n) - 1)
                drawn = model.sample_abundance(shape, {name: own[taken].ravel() for name, own in flat.items()}, rng)
                n[start : start + populations] = drawn.reshape(populations, count)[: len(n) - start]
            first_mean = np.exp(values[cells.abundance][known]).mean((1, 2))
            yield _Run(part[known], n.reshape(-1, repeats, length, count).mean(1), first_mean, any_unknown)
            progress.advance(len(part))
