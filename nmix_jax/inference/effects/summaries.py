"""Random effects as estimated by maximum likelihood, and the labels and tables of random effects in general."""

import numpy as np
import pandas as pd

from nmix_jax.data.design.covariance import split_last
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
    covariance = design.covariance
    values = covariance.natural(mixed.hyperparameters)
    doubtful = mixed.loose & (covariance.is_scale | (np.abs(values) > 0.99))
    if not doubtful.any():
        return []
    quantities = component_index(design).get_level_values(1)
    effects = covariance.split_effects(mixed.effects)
    doubts = []
    for name, own in covariance.split_hyperparameters(np.arange(covariance.size)).items():
        if not doubtful[own].any():
            continue
        doubts += (particular := design.effects[name].term.at_limit(values[own], doubtful[own], effects[name].ravel()))
        for at in () if particular else own[doubtful[own]]:
            limit = f"at its limit of {round(values[at])}" if abs(values[at]) < 1.01 else "not determined by the counts"
            doubts.append(f"The random effect {name} has its {quantities[at]} {limit}. A simpler model fits as well.")
    return doubts


def conditional_factors(design: Design, mixed: EffectEstimates) -> dict[str, np.ndarray]:
    """For each grouping, a (levels, width, width) factor of each level's covariance given the counts and parameters."""
    factors = {}
    for name, places in design.covariance.places.items():
        if name not in design.covariance.bases:
            variances, axes = np.linalg.eigh(np.nan_to_num(mixed.conditional[places, : places.shape[1]]))
            factors[name] = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return factors


def basis_roots(design: Design, mixed: EffectEstimates) -> dict[str, np.ndarray]:
    """Each basis's rows of their joint root."""
    bases = design.covariance.bases
    runs = split_last(np.nan_to_num(mixed.basis_root).T, (span.stop - span.start for span in bases.values()))
    return {name: run.T for name, run in zip(bases, runs, strict=True)}


def conditional_variances(design: Design, mixed: EffectEstimates) -> np.ndarray:
    """Each effect's, given the counts and the parameters."""
    variances = np.zeros(design.covariance.n_effects)
    for name, factor in (conditional_factors(design, mixed) | basis_roots(design, mixed)).items():
        variances[design.covariance.places[name]] = np.square(factor).sum(-1)
    return variances


def conditional_noise(design: Design, mixed: EffectEstimates, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the effects' departures from their modes, given the parameters."""
    covariance = design.covariance
    noise = np.empty((draws, covariance.n_effects))
    for name, factor in conditional_factors(design, mixed).items():
        places = covariance.places[name]
        noise[:, places] = np.einsum("lij,dlj->dli", factor, rng.normal(size=(draws, *places.shape)))
    root = np.nan_to_num(mixed.basis_root)
    noise[:, covariance.in_bases] = rng.normal(size=(draws, root.shape[1])) @ root.T
    return noise


def effect_table(design: Design, mixed: EffectEstimates, z: float) -> pd.DataFrame:
    """The effects, with intervals of `z` standard errors."""
    se = np.sqrt(conditional_variances(design, mixed) + np.square(mixed.follow).sum(1))
    table = [mixed.effects, se, mixed.effects - z * se, mixed.effects + z * se]
    return pd.DataFrame(np.transpose(table), effect_index(design), _COLUMNS)
