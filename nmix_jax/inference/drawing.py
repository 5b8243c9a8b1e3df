"""Random numbers from a user's seed, and new counts for a design."""

from collections.abc import Mapping

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.models.model import Model

Seed = int | np.random.Generator | None


def draw(
    model: Model,
    design: Design,
    coefficients: Mapping[str, np.ndarray],
    factors: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> Design:
    """The design with counts drawn afresh. Each random term gets new effects, from the factor of its covariance."""
    effects = {name: design.effects[name].draw(factor, rng) for name, factor in factors.items()}
    return design.with_counts(model.sample(design, design.linear(coefficients, effects), rng))


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None
