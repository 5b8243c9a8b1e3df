"""Each site's own copy of the random effects that touch it.

With a copy for each site, the Hessian over effects is block diagonal, so as many Hessian-vector products as
one site has effects give all of it. Sites that depend on each other share one set of copies.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError

MOST_ENTRIES = 2**27
"""The most clusters × copies² that the Hessians may have."""


class EffectCopies(NamedTuple):
    """A cluster is a site, or all of the sites if they are not independent.

    Attributes:
        effect: Shaped (clusters, copies): which effect, of all laid end to end, each is a copy of. −1 if it is unused.
        own: Which of the copies are always of effects that touch no other cluster.
        shapes: For each random term, the most levels that any cluster has, and the number of effects in each.
        first: For each random term, the first copy of each unit's level; −1 if the likelihood does not use the unit.
    """

    effect: np.ndarray
    own: np.ndarray
    shapes: dict[str, tuple[int, int]]
    first: dict[str, np.ndarray]

    @property
    def per_cluster(self) -> int:
        return self.effect.shape[1]

    def copy(self, effects: np.ndarray) -> np.ndarray:
        return np.append(effects, 0)[self.effect]

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add up the values of each effect's copies."""
        return np.bincount(self.effect.ravel() + 1, values.ravel())[1:]

    def levels(self) -> Iterator[tuple[str, slice]]:
        """The random term and the run of copies of each of a cluster's levels."""
        start = 0
        for name, (levels, width) in self.shapes.items():
            for _ in range(levels):
                yield name, slice(start, start + width)
                start += width


def assign_copies(design: Design, independent_sites: bool) -> EffectCopies:
    clusters = len(design.survey.sites) if independent_sites else 1
    tables = []
    own: list[bool] = []
    shapes = {}
    first = {}
    for name, places in design.covariance.places.items():
        random = design.effects[name]
        used = design.predictors[random.parameter].used
        levels, width = places.shape
        # Each pair of a cluster and a level that meet, and its rank among that cluster's pairs.
        unit_cluster = design.site_of(random.parameter)[used] * independent_sites
        pairs, unit_pair = np.unique(unit_cluster * levels + random.codes[used], return_inverse=True)
        cluster, level = np.divmod(pairs, levels)
        rank = np.arange(len(pairs)) - np.searchsorted(cluster, cluster)
        most = int(rank.max()) + 1

        shapes[name] = (most, width)
        first[name] = np.full(len(random.codes), -1)
        first[name][used] = len(own) + rank[unit_pair] * width
        own += [len(pairs) == levels] * (most * width)
        require_memory(clusters * len(own) ** 2, f"one site has {len(own):,} of them")
        table = np.full((clusters, most, width), -1)
        table[cluster, rank] = places[level]
        tables.append(table.reshape(clusters, -1))
    return EffectCopies(np.hstack(tables), np.array(own), shapes, first)


class TooManyEffectsError(InputError):
    """The Laplace approximation would not fit in memory."""


def require_memory(entries: int, cause: str) -> None:
    if entries > MOST_ENTRIES:
        raise TooManyEffectsError(
            f"There are too many random effects for maximum likelihood: {cause}. Use sample(), or fewer levels."
        )
