"""The spread of random effects: their standard deviations and correlations, as unconstrained numbers.

A grouping's effects are L · u, with u standard normal. Its numbers are the log standard deviations, then for
each pair of correlated effects an entry below the unit diagonal of a matrix whose rows, scaled to length 1,
are the correlations' Cholesky factor.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError, unknown


class CovarianceStructure(NamedTuple):
    """One grouping's shape. `blocks` has the number of effects in each set that is correlated within itself."""

    name: str
    levels: int
    blocks: tuple[int, ...]

    @property
    def width(self) -> int:
        return sum(self.blocks)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return [(i, j) for i in range(self.width) for j in range(i) if block[i] == block[j]]

    @property
    def size(self) -> int:
        return self.width + len(self.pairs)

    def correlation_factor(self, hyperparameters: Any, xp: Any = np) -> Any:
        """The Cholesky factor of the correlations. `xp` is numpy or jax.numpy."""
        places = np.zeros((len(self.pairs), self.width, self.width))
        for place, pair in zip(places, self.pairs, strict=True):
            place[pair] = 1
        rows = xp.eye(self.width) + xp.tensordot(hyperparameters[..., self.width :], places, 1)
        return rows / xp.sqrt((rows**2).sum(-1, keepdims=True))

    def factor(self, hyperparameters: Any, xp: Any = np) -> Any:
        """L."""
        return xp.exp(hyperparameters[..., : self.width, None]) * self.correlation_factor(hyperparameters, xp)

    def natural(self, hyperparameters: np.ndarray) -> np.ndarray:
        """The standard deviations, then the correlations."""
        factor = self.correlation_factor(hyperparameters)
        correlations = [(factor[..., i, :] * factor[..., j, :]).sum(-1, keepdims=True) for i, j in self.pairs]
        return np.concatenate([np.exp(hyperparameters[..., : self.width]), *correlations], -1)


def structures_of(design: Design) -> tuple[CovarianceStructure, ...]:
    return tuple(
        CovarianceStructure(
            name, len(e.grouping.levels), tuple(len(encoding.terms) for encoding in e.grouping.encodings)
        )
        for name, e in design.effects.items()
    )


def split_hyperparameters(structures: Sequence[CovarianceStructure], hyperparameters: Any) -> list[Any]:
    """Each grouping's part of the last axis."""
    ends = np.cumsum([structure.size for structure in structures], dtype=int)
    return [hyperparameters[..., end - structure.size : end] for structure, end in zip(structures, ends, strict=True)]


def split_effects(structures: Sequence[CovarianceStructure], effects: Any) -> dict[str, Any]:
    """Effects laid end to end along the last axis, as a (..., levels, terms) array for each grouping."""
    ends = np.cumsum([structure.levels * structure.width for structure in structures])
    return {
        s.name: effects[..., end - s.levels * s.width : end].reshape(*effects.shape[:-1], s.levels, s.width)
        for s, end in zip(structures, ends, strict=True)
    }


def scale_effects(structures: Sequence[CovarianceStructure], hyperparameters: Any, standard: Any, xp: Any = np) -> Any:
    """The effects, end to end, that standard normal ones stand for."""
    parts = zip(
        structures,
        split_hyperparameters(structures, hyperparameters),
        split_effects(structures, standard).values(),
        strict=True,
    )
    scaled = [(u @ xp.swapaxes(s.factor(x, xp), -1, -2)).reshape(*u.shape[:-2], -1) for s, x, u in parts]
    return xp.concatenate(scaled, -1) if scaled else standard


def effect_scales(design: Design) -> dict[str, np.ndarray]:
    """The root mean square of each random term's column."""
    return {
        name: np.sqrt(np.square(e.matrix[design.predictors[e.grouping.parameter].used]).mean(0))
        for name, e in design.effects.items()
    }


def initial_hyperparameters(design: Design) -> np.ndarray:
    """Uncorrelated effects that each move their linear predictor by about a half."""
    parts = zip(structures_of(design), effect_scales(design).values(), strict=True)
    return np.concatenate([[], *(np.pad(np.log(0.5 / scale), (0, len(s.pairs))) for s, scale in parts)])


def given_factors(design: Design, sd: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """Each grouping's L, from a user's standard deviations or covariance matrix."""
    given, factors = dict(sd or {}), {}
    for name in given.keys() - design.effects.keys():
        raise unknown("random effect in sd", name, design.effects)
    for structure in structures_of(design):
        try:
            value = np.atleast_1d(np.asarray(given.get(structure.name, np.nan), float))
        except (TypeError, ValueError):
            value = np.array([np.nan])
        covariance = np.diag(value * np.abs(value)) if value.ndim == 1 else value
        valid = covariance.shape == (structure.width,) * 2 and np.isfinite(covariance).all()
        if not valid or not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance)[0] < -1e-12:
            terms = ", ".join(design.effects[structure.name].grouping.terms)
            raise InputError(
                f"sd[{structure.name!r}] must be the standard deviations of {terms}, or their covariance matrix."
            )
        variances, axes = np.linalg.eigh(covariance)
        factors[structure.name] = axes * np.sqrt(np.maximum(variances, 0))
    return factors


def natural_components(design: Design, hyperparameters: np.ndarray) -> np.ndarray:
    """The standard deviations and correlations, along the last axis."""
    structures = structures_of(design)
    parts = zip(structures, split_hyperparameters(structures, hyperparameters), strict=True)
    return np.concatenate([hyperparameters[..., :0], *(structure.natural(part) for structure, part in parts)], -1)
