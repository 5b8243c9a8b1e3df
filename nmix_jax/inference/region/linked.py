"""What cells add to the variance of their total because their unknown effects are correlated."""

from collections.abc import Mapping

import numpy as np

from nmix_jax.inference.region.cells import Cells

_SAMPLE = 2000


def linked_share(cells: Cells, weights: np.ndarray, hyperparameters: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each group, Σ over pairs of different cells of wᵢwⱼ (exp Rᵢⱼ − 1), as a share of (Σ w)².

    R is the covariance of what is unknown in log abundance, and the `weights` are the cells' expected N.
    In a large group the pairs are those between two samples, in which a cell's chance goes by its weight.
    """
    rng = np.random.default_rng(0)
    shares = np.zeros(len(cells.labels))
    order = np.argsort(cells.group, kind="stable")
    for group, members in enumerate(np.split(order, np.cumsum(np.bincount(cells.group))[:-1])):
        members = members[weights[members] > 0]
        if len(members) < 2:
            continue
        (first, one), (second, other) = (_sample(members, weights[members], rng) for _ in range(2))
        pairs = zip(
            *(cells.encoded(cells.abundance, own, first_season=True).effects for own in (first, second)), strict=True
        )
        covariance = sum(a.term.residual_covariance(a, b, hyperparameters[a.name]) for a, b in pairs)
        each = len(covariance) // len(first)  # type: ignore[arg-type]
        between = np.expm1(covariance).reshape(len(first), each, len(second), each).mean((1, 3))
        shares[group] = one @ (between * (first[:, None] != second)) @ other
    return shares


def _sample(members: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Some of the members, and the share of the whole that each stands for."""
    shares = weights / weights.sum()
    if len(members) <= _SAMPLE:
        return members, shares
    order = rng.permutation(len(members))
    chosen = np.searchsorted(np.cumsum(shares[order]), (np.arange(_SAMPLE) + rng.random()) / _SAMPLE)
    return members[order[np.minimum(chosen, len(members) - 1)]], np.full(_SAMPLE, 1 / _SAMPLE)
