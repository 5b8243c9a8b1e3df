"""Random numbers from a user's seed, and new counts for a design."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.models.model import Model

Seed = int | np.random.Generator | None


class Kept(NamedTuple):
    """A random term's effects, to be used as they are. Those of a new level are NaN, and drawn from the `factor`."""

    effects: np.ndarray
    factor: np.ndarray

    def completed(self, rng: np.random.Generator) -> np.ndarray:
        new = np.isnan(self.effects)
        return np.where(new, rng.normal(size=new.shape) @ self.factor.T, self.effects) if new.any() else self.effects


Sources = Mapping[str, np.ndarray | Kept]
"""For each random term, the factor of the covariance that its effects are drawn from, or the effects themselves."""


def sources_of(
    design: Design, hyperparameters: np.ndarray, fitted: Design, effects: Mapping[str, np.ndarray], same_species: bool
) -> Sources:
    """A smooth is part of the mean, and keeps its `fitted` effects. So may the species. Other terms get new ones."""
    factors = design.covariance.factors(hyperparameters)
    sources: dict[str, np.ndarray | Kept] = {}
    for name, random in design.effects.items():
        sources[name] = factors[name]
        if name not in effects:
            continue
        if random.term.population_level and effects[name].shape == random.term.shape:
            sources[name] = Kept(effects[name], factors[name])
        elif same_species and fitted.is_of_species(name) and effects[name].shape[1] == random.term.shape[1]:
            level = fitted.effects[name].term.codes(pd.DataFrame(random.term.levels_by_column))
            sources[name] = Kept(np.where(level[:, None] < 0, np.nan, effects[name][level]), factors[name])
    return sources


def draw(
    model: Model,
    design: Design,
    coefficients: Mapping[str, np.ndarray],
    sources: Sources,
    rng: np.random.Generator,
) -> Design:
    """The design with counts drawn afresh."""
    effects = {
        name: source.completed(rng) if isinstance(source, Kept) else design.effects[name].draw(source, rng)
        for name, source in sources.items()
    }
    return model.simulated(design, design.linear(coefficients, effects), rng)


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None
