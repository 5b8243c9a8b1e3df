"""Random effects as estimated by maximum likelihood, and the labels and tables of random effects in general."""

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.inference.effects.covariance import natural_components, structures_of
from nmix_jax.inference.results.estimate import EffectEstimates


def component_index(design: Design) -> pd.MultiIndex:
    """The (grouping, quantity) of each standard deviation and correlation."""
    labels = []
    for structure in structures_of(design):
        terms = design.effects[structure.name].grouping.terms
        labels += [(structure.name, f"sd {term}") for term in terms]
        labels += [(structure.name, f"cor {terms[j]}, {terms[i]}") for i, j in structure.pairs]
    return pd.MultiIndex.from_tuples(labels, names=["grouping", "quantity"])


def effect_index(design: Design) -> pd.MultiIndex:
    """The (grouping, level, term) of each effect."""
    groupings = [effects.grouping for effects in design.effects.values()]
    labels = [(g.name, level, term) for g in groupings for level in g.labels for term in g.terms]
    return pd.MultiIndex.from_tuples(labels, names=["grouping", "level", "term"])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def variance_components(design: Design, mixed: EffectEstimates, reach: float) -> pd.DataFrame:
    """Wald intervals for the log of each standard deviation and the inverse tanh of each correlation."""
    index, step = component_index(design), 1e-6 * np.eye(len(mixed.hyperparameters))
    is_sd = np.array([quantity.startswith("sd ") for _, quantity in index], bool)

    def linked(hyperparameters: np.ndarray) -> np.ndarray:
        return np.where(
            is_sd,
            hyperparameters,
            np.arctanh(np.clip(natural_components(design, hyperparameters), -1 + 1e-15, 1 - 1e-15)),
        )

    def natural(linear: np.ndarray) -> np.ndarray:
        return np.where(is_sd, np.exp(linear), np.tanh(linear))

    linear, slopes = (
        linked(mixed.hyperparameters),
        (linked(mixed.hyperparameters + step) - linked(mixed.hyperparameters - step)).T / 2e-6,
    )
    se = np.where(mixed.loose, np.inf, np.linalg.norm(slopes @ mixed.root, axis=1))
    estimate = natural(linear)
    table = [estimate, np.where(mixed.loose, np.inf, se * np.where(is_sd, estimate, 1 - estimate**2))]
    table += [natural(linear - reach * se), natural(linear + reach * se)]
    return pd.DataFrame(np.transpose(table), index, ["estimate", "se", "lower", "upper"])


def component_doubts(design: Design, mixed: EffectEstimates) -> list[str]:
    doubts = []
    for (name, quantity), value, loose in zip(
        component_index(design), natural_components(design, mixed.hyperparameters), mixed.loose, strict=True
    ):
        if loose and (quantity.startswith("sd ") or abs(value) > 0.99):
            limit = f"at its limit of {np.round(value) + 0:g}" if abs(value) < 1.01 else "not determined by the counts"
            doubts.append(f"The random effect {name} has its {quantity} {limit}. A simpler model fits as well.")
    return doubts


def conditional_factors(design: Design, mixed: EffectEstimates) -> dict[str, np.ndarray]:
    """For each grouping, (levels, terms, terms) square roots of its effects' covariances given the parameters."""
    factors, start = {}, 0
    for structure in structures_of(design):
        rows = mixed.conditional[start : (start := start + structure.levels * structure.width), : structure.width]
        variances, axes = np.linalg.eigh(
            np.nan_to_num(rows).reshape(structure.levels, structure.width, structure.width)
        )
        factors[structure.name] = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return factors


def conditional_noise(design: Design, mixed: EffectEstimates, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the effects' departures from their modes, given the parameters."""
    parts = [
        np.einsum("lij,dlj->dli", factor, rng.normal(size=(draws, *factor.shape[:2]))).reshape(
            draws, factor[..., 0].size
        )
        for factor in conditional_factors(design, mixed).values()
    ]
    return np.hstack([np.empty((draws, 0)), *parts])


def effect_table(design: Design, mixed: EffectEstimates, reach: float) -> pd.DataFrame:
    own = [np.square(factor).sum(-1).ravel() for factor in conditional_factors(design, mixed).values()]
    se = np.sqrt(np.concatenate([[], *own]) + np.square(mixed.follow).sum(1))
    table = [mixed.effects, se, mixed.effects - reach * se, mixed.effects + reach * se]
    return pd.DataFrame(np.transpose(table), effect_index(design), ["estimate", "se", "lower", "upper"])
