"""Each site's own copy of the random effects that touch it.

With a copy for each site, the Hessian over effects is block diagonal, so as many Hessian-vector products as
one site has copies give all of it. Sites that depend on each other share one set of copies.

A basis, such as a smooth's or a field's, has too many effects to copy. Its copies are instead the few different values
that a parameter's bases add up to at the site, each a weighted sum of effects.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError

MOST_ENTRIES = 2**27
"""The most clusters × entries² that the Hessians may have."""


class EffectCopies(NamedTuple):
    """A cluster is a site, with any others that have just the same effects; or all the sites, if they are linked.

    A copy is a weighted sum over a run of entries. The groups' copies come first, with one entry each.

    Attributes:
        effect: Shaped (clusters, entries): which effect, of all laid end to end, each is. −1 if it is unused.
        weight: Likewise, or 1 if there is no basis.
        owner: The copy of each entry.
        own: Which of the copies are always of effects that touch no other cluster.
        shapes: For each grouping, the most levels that any cluster has, and the number of effects in each.
        readers: For each grouping, and each run of bases' copies: its parameter; each unit's first copy, or −1 if the
            likelihood does not use the unit; and the unit's weight on that copy and those after it.
        n_effects: The number of effects.
        cluster: That of each site.
    """

    effect: np.ndarray
    weight: np.ndarray | float
    owner: np.ndarray
    own: np.ndarray
    shapes: dict[str, tuple[int, int]]
    readers: list[tuple[str, np.ndarray, np.ndarray]]
    n_effects: int
    cluster: np.ndarray

    @property
    def per_cluster(self) -> int:
        return len(self.own)

    @property
    def is_scalar(self) -> bool:
        """Whether each cluster has one effect of a group, and nothing else."""
        return len(self.owner) == 1 and bool(self.shapes)

    def copy(self, effects: np.ndarray) -> np.ndarray:
        return add_runs(np.append(effects, 0)[self.effect] * self.weight, self.owner, 1)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add up the values of each effect's copies: the transpose of `copy`."""
        by_entry = values.reshape(len(self.effect), -1)[:, self.owner] * self.weight
        return np.bincount(self.effect.ravel() + 1, by_entry.ravel(), self.n_effects + 1)[1:]

    def levels(self) -> Iterator[tuple[str, slice]]:
        """The grouping and the run of copies of each of a cluster's levels."""
        start = 0
        for name, (levels, width) in self.shapes.items():
            for _ in range(levels):
                yield name, slice(start, start + width)
                start += width


def add_runs(values: np.ndarray, owner: np.ndarray, axis: int) -> np.ndarray:
    """From entries to copies, along an axis."""
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    return values if len(starts) == len(owner) else np.add.reduceat(values, starts, axis)


class Loading(NamedTuple):
    """Λ, from the standardised effects u to the copies, in two steps.

    Attributes:
        copies: The copies.
        bases: Where each basis's effects lie, and its factor, which applies before they are copied.
        factor: What applies after that, in each cluster: the groupings' factors, and 1 for the copies of bases.
    """

    copies: EffectCopies
    bases: tuple[tuple[slice, np.ndarray], ...]
    factor: np.ndarray

    @classmethod
    def of(cls, copies: EffectCopies, design: Design, factors: Mapping[str, np.ndarray]) -> "Loading":
        bases = tuple((span, factors[name]) for name, span in design.covariance.bases.items())
        return cls(copies, bases, cluster_factor(copies, factors))

    def copy(self, u: np.ndarray) -> np.ndarray:
        """The first step."""
        scaled = u.copy()
        for span, factor in self.bases:
            scaled[span] = factor @ u[span]
        return self.copies.copy(scaled)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Its transpose."""
        total = self.copies.collect(values)
        for span, factor in self.bases:
            total[span] = total[span] @ factor
        return total

    def effects(self, u: np.ndarray) -> np.ndarray:
        """Both steps."""
        return self.copy(u) @ self.factor.T


def cluster_factor(copies: EffectCopies, factors: Mapping[str, np.ndarray], dtype: type = float) -> np.ndarray:
    factor: np.ndarray = np.eye(copies.per_cluster, dtype=dtype)
    for name, level in copies.levels():
        factor[level, level] = factors[name]
    return factor


def assign_copies(design: Design, independent_sites: bool) -> EffectCopies:
    clusters = len(design.survey.sites) if independent_sites else 1
    covariance = design.covariance
    tables = []
    copies = 0
    shapes = {}
    readers = []
    for name, places in covariance.places.items():
        if name in covariance.bases:
            continue
        random = design.effects[name]
        width = places.shape[1]
        first, (cluster, rank, level) = _pairs(design, random.parameter, random.codes, independent_sites)
        most = int(rank.max()) + 1
        shapes[name] = (most, width)
        readers.append((random.parameter, np.where(first < 0, -1, copies + first * width), random.matrix))
        copies += most * width
        require_memory(clusters * copies**2, f"one site has {copies:,} of them")
        table = np.full((clusters, most, width), -1)
        table[cluster, rank] = places[level]
        tables.append(table.reshape(clusters, -1))
    owner = list(range(copies))
    weights = [np.ones((clusters, copies))]
    for parameter in dict.fromkeys(design.effects[name].parameter for name in covariance.bases):
        first, matrix, effect, by_entry = _basis_copies(design, parameter, clusters, independent_sites)
        readers.append((parameter, np.where(first < 0, -1, copies + first), matrix))
        owner += list(copies + np.arange(effect.shape[1]).repeat(effect.shape[2]))
        copies += effect.shape[1]
        require_memory(clusters * len(owner) ** 2, f"one site has {len(owner):,} of them")
        tables.append(effect.reshape(clusters, -1))
        weights.append(by_entry.reshape(clusters, -1))
    effect = np.hstack(tables)
    cluster = np.arange(len(design.survey.sites)) * independent_sites
    if covariance.bases:
        weight: np.ndarray | float = np.hstack(weights)
    else:
        weight = 1.0
        effect, merged = np.unique(effect, axis=0, return_inverse=True)
        cluster = merged.ravel()[cluster]
    uses = np.bincount(effect[effect >= 0], minlength=covariance.n_effects)
    own = np.zeros(copies, bool)
    start = 0
    for name, (levels, width) in shapes.items():
        own[start : start + levels * width] = (uses[covariance.places[name]] == 1).all()
        start += levels * width
    return EffectCopies(effect, weight, np.array(owner), own, shapes, readers, covariance.n_effects, cluster)


def _pairs(
    design: Design, parameter: str, codes: np.ndarray, independent_sites: bool
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each unit's rank among its cluster's codes, or −1 if it is not used. Then each pair's cluster, rank and code."""
    used = design.predictors[parameter].used
    count = int(codes.max()) + 1
    unit_cluster = design.site_of(parameter)[used] * independent_sites
    pairs, unit_pair = np.unique(unit_cluster * count + codes[used], return_inverse=True)
    cluster, code = np.divmod(pairs, count)
    rank = np.arange(len(pairs)) - np.searchsorted(cluster, cluster)
    first = np.full(len(codes), -1)
    first[used] = rank[unit_pair]
    return first, (cluster, rank, code)


def _basis_copies(design: Design, parameter: str, clusters: int, independent_sites: bool) -> tuple[np.ndarray, ...]:
    """How the units read a parameter's bases, and the (clusters, copies, entries) effects and weights of the copies.

    Where a cluster has many different units, as the visits of many seasons are, the effects themselves are fewer.
    """
    spans = {
        name: span for name, span in design.covariance.bases.items() if design.effects[name].parameter == parameter
    }
    entries = [(design.effects[name].entries(), span.start) for name, span in spans.items()]
    positions = np.hstack([start + own for (own, _), start in entries])
    weights = np.nan_to_num(np.hstack([own for (_, own), _ in entries]))
    _, example, codes = np.unique(np.hstack([positions, weights]), axis=0, return_index=True, return_inverse=True)
    first, (cluster, rank, code) = _pairs(design, parameter, codes.ravel(), independent_sites)
    most = int(rank.max()) + 1
    every = np.concatenate([np.arange(span.start, span.stop) for span in spans.values()])
    if most >= len(every) or most * positions.shape[1] > 4 * len(every):
        matrix = np.zeros((len(first), len(every)))
        np.add.at(matrix, (np.arange(len(first))[:, None], np.searchsorted(every, positions)), weights)
        effect = np.broadcast_to(every[:, None], (clusters, len(every), 1))
        return np.minimum(first, 0), matrix, effect, np.ones(effect.shape)
    effect = np.full((clusters, most, positions.shape[1]), -1)
    weight = np.zeros(effect.shape)
    effect[cluster, rank] = positions[example[code]]
    weight[cluster, rank] = weights[example[code]]
    return first, np.ones((len(first), 1)), effect, weight


class TooManyEffectsError(InputError):
    """The Laplace approximation would not fit in memory."""


def require_memory(entries: int, cause: str) -> None:
    if entries > MOST_ENTRIES:
        raise TooManyEffectsError(
            f"There are too many random effects for maximum likelihood: {cause}. Use sample(), or fewer levels."
        )
