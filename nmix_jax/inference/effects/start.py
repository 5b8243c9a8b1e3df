"""The hyperparameters of a design's random terms: where a search for them begins."""

import numpy as np

from nmix_jax.data.design.design import Design


def initial_hyperparameters(design: Design) -> np.ndarray:
    """Each scale at its term's own start, with no correlation."""
    hyperparameters = np.zeros(design.covariance.size)
    starts = [scale.start for scales in design.scales.values() for scale in scales]
    hyperparameters[design.covariance.is_scale] = np.log(starts)
    return hyperparameters
