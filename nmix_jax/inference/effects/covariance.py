"""The hyperparameters of a design's random terms: where a search for them begins."""

from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design


def initial_hyperparameters(design: Design) -> np.ndarray:
    """Each scale at its term's own start, with no correlation."""
    hyperparameters = np.zeros(design.covariance.size)
    starts = [scale.start for scales in design.scales.values() for scale in scales]
    hyperparameters[design.covariance.is_scale] = np.log(starts)
    return hyperparameters


def natural_components(design: Design, hyperparameters: np.ndarray) -> np.ndarray:
    return design.covariance.natural(hyperparameters)


class _Structure(NamedTuple):
    name: str
    size: int


def structures_of(design: Design) -> list[_Structure]:
    """Each random term's name and number of hyperparameters."""
    return [_Structure(name, random.term.covariance.size) for name, random in design.effects.items()]
