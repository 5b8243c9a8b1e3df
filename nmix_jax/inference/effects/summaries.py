"""Random effects as estimated by maximum likelihood, and the labels and tables of random effects in general."""

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.inference.results.estimate import EffectEstimates

_COLUMNS = ["estimate", "se", "lower", "upper"]
_STEP = 1e-6


def component_index(design: Design) -> pd.MultiIndex:
    """The (grouping, quantity) of each scale and correlation."""
    labels = []
    for name, random in design.effects.items():
        labels += [(name, scale.name) for scale in design.scales[name]]
        labels += [(name, correlation) for correlation in random.term.correlation_names]
    return pd.MultiIndex.from_tuples(labels, names=["grouping", "quantity"])


def effect_index(design: Design) -> pd.MultiIndex:
    """The (grouping, level, term) of each effect."""
    labels = [
        (name, level, term)
        for name, random in design.effects.items()
        for level in random.term.labels
        for term in random.term.terms
    ]
    return pd.MultiIndex.from_tuples(labels, names=["grouping", "level", "term"])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def variance_components(design: Design, mixed: EffectEstimates, z: float) -> pd.DataFrame:
    """Wald intervals, of `z` standard errors, for the log of each scale and the inverse tanh of each correlation."""
    is_scale = design.covariance.is_scale

    def linked(hyperparameters: np.ndarray) -> np.ndarray:
        correlations = np.clip(design.covariance.natural(hyperparameters), -1 + 1e-15, 1 - 1e-15)
        return np.where(is_scale, hyperparameters, np.arctanh(correlations))

    def natural(linear: np.ndarray) -> np.ndarray:
        return np.where(is_scale, np.exp(linear), np.tanh(linear))

    steps = _STEP * np.eye(len(is_scale))
    slopes = (linked(mixed.hyperparameters + steps) - linked(mixed.hyperparameters - steps)).T / (2 * _STEP)
    linear = linked(mixed.hyperparameters)
    se = np.where(mixed.loose, np.inf, np.linalg.norm(slopes @ mixed.root, axis=1))
    estimate = natural(linear)
    natural_se = np.where(mixed.loose, np.inf, se * np.where(is_scale, estimate, 1 - estimate**2))
    table = [estimate, natural_se, natural(linear - z * se), natural(linear + z * se)]
    return pd.DataFrame(np.transpose(table), component_index(design), _COLUMNS)


def component_doubts(design: Design, mixed: EffectEstimates) -> list[str]:
    values = design.covariance.natural(mixed.hyperparameters)
    doubtful = mixed.loose & (design.covariance.is_scale | (np.abs(values) > 0.99))
    doubts = []
    for (name, quantity), value in zip(component_index(design)[doubtful], values[doubtful], strict=True):
        limit = f"at its limit of {round(value)}" if abs(value) < 1.01 else "not determined by the counts"
        doubts.append(f"The random effect {name} has its {quantity} {limit}. A simpler model fits as well.")
    return doubts


def conditional_factors(design: Design, mixed: EffectEstimates) -> dict[str, np.ndarray]:
    """For each term, a (levels, width, width) factor of each level's covariance given the counts and parameters."""
    factors = {}
    for name, places in design.covariance.places.items():
        covariances = mixed.conditional[places, : places.shape[1]]
        variances, axes = np.linalg.eigh(np.nan_to_num(covariances))
        factors[name] = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return factors


def conditional_noise(design: Design, mixed: EffectEstimates, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the effects' departures from their modes, given the parameters."""
    factors = conditional_factors(design, mixed)
    noise = np.empty((draws, design.covariance.n_effects))
    for name, places in design.covariance.places.items():
        noise[:, places] = np.einsum("lij,dlj->dli", factors[name], rng.normal(size=(draws, *places.shape)))
    return noise


def effect_table(design: Design, mixed: EffectEstimates, z: float) -> pd.DataFrame:
    """The effects, with intervals of `z` standard errors."""
    conditional = [np.square(factor).sum(-1).ravel() for factor in conditional_factors(design, mixed).values()]
    se = np.sqrt(np.concatenate([[], *conditional]) + np.square(mixed.follow).sum(1))
    table = [mixed.effects, se, mixed.effects - z * se, mixed.effects + z * se]
    return pd.DataFrame(np.transpose(table), effect_index(design), _COLUMNS)
