"""A region's totals at draws of the parameters, with every cell's N simulated."""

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


def simulated_totals(problem: Problem, draws: Draws, cells: Cells, count: int, rng: np.random.Generator) -> Simulated:
    """`count` is the number of totals that a group has, such as its seasons."""
    model, design, coordinates, _ = problem
    covariance = design.covariance
    abundance = next(p.name for p in model.parameters if p == model.with_role("abundance"))
    coefficients = coordinates.split(draws.coefficients.T)
    hyperparameters = covariance.split_hyperparameters(draws.hyperparameters)
    effects = covariance.split_effects(draws.effects)
    length = len(draws.coefficients)
    totals, outside = np.zeros((2, len(cells.labels), length, count))
    first_mean = np.zeros(len(cells))
    usable = np.zeros(len(cells), bool)
    any_unknown = False
    # The model simulates on a design, of which it needs only the shape. Each cell at each draw is one site of it.
    populations = min(_MOST_POPULATIONS, len(cells) * length)
    shape = design.select_sites(np.full(populations, design.surveyed[0]))
    with Progress("Simulating cells", len(cells), "cell") as progress:
        for part, encoded in cells.chunks(max(_MOST_VALUES // max(length * count, cells.width), 1)):
            values = {}
            for name, own in encoded.items():
                linear, variance = own.at_draws(coefficients[name].T, hyperparameters, effects)
                if np.any(variance):
                    any_unknown |= name == abundance
                    linear += np.sqrt(variance) * rng.normal(size=linear.shape)
                values[name] = linear.reshape(length, len(part), -1).swapaxes(0, 1)
            usable[part] = known = np.all([np.isfinite(own).all((1, 2)) for own in values.values()], 0)
            first_mean[part[known]] = np.exp(values[abundance][known]).mean((1, 2))
            flat = {name: own[known].reshape(-1, own.shape[2]) for name, own in values.items()}
            n = np.empty((known.sum() * length, count))
            for start in range(0, len(n), populations):
                taken = np.minimum(start + np.arange(populations), len(n) - 1)
                drawn = model.sample_abundance(shape, {name: own[taken].ravel() for name, own in flat.items()}, rng)
                n[start : start + populations] = drawn.reshape(populations, count)[: len(n) - start]
            n = n.reshape(-1, length, count)
            np.add.at(totals, cells.group[part[known]], n)
            beyond = cells.outside[part[known]]
            np.add.at(outside, cells.group[part[known]][beyond], n[beyond])
            progress.advance(len(part))
    if any_unknown:
        typical = {name: np.median(own, 0) for name, own in hyperparameters.items()}
        sd = np.sqrt(np.log1p(np.maximum(linked_share(cells, abundance, first_mean, typical), 0)))[:, None, None]
        together = np.exp(sd * rng.normal(size=(len(sd), length, 1)) - sd**2 / 2)
        totals *= together
        outside *= together
    return Simulated(totals.swapaxes(0, 1), outside.swapaxes(0, 1), usable)
