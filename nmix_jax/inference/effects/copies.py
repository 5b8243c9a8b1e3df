"""Each site's own copy of the random effects that touch it.

With a copy for each site, the Hessian over effects is block diagonal, so as many Hessian-vector products as
one site has effects give all of it. Sites that depend on each other share one set of copies.
"""

from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError

MOST_ENTRIES = 2**27
"""The most clusters × slots² that the Hessians may have."""


class EffectCopies(NamedTuple):
    """A cluster is a site, or all of the sites if they are not independent.

    Attributes:
        effect: Shaped (clusters, slots): which effect, of all laid end to end, a slot copies. −1 if it is unused.
        private: Which slots only ever copy effects that touch no other cluster.
        repeats: For each grouping, how many of its levels a cluster has room for.
        first: For each grouping, the first slot of each unit's level; −1 if the likelihood does not use the unit.
    """

    effect: np.ndarray
    private: np.ndarray
    repeats: tuple[int, ...]
    first: dict[str, np.ndarray]

    def copy(self, effects: np.ndarray) -> np.ndarray:
        return np.append(effects, 0)[self.effect]

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add up the values of each effect's copies."""
        return np.bincount(self.effect.ravel() + 1, values.ravel())[1:]


def assign_copies(design: Design, independent_sites: bool) -> EffectCopies:
    clusters = len(design.survey.sites) if independent_sites else 1
    tables, private, repeats, first, effects, slots = [], [], [], {}, 0, 0
    for name, term in design.effects.items():
        predictor, (levels, width) = design.predictors[term.grouping.parameter], term.grouping.shape
        owner = design.site_of(term.grouping.parameter)[predictor.used] * independent_sites
        pairs, which = np.unique(owner * levels + term.codes[predictor.used], return_inverse=True)
        cluster, level = np.divmod(pairs, levels)
        rank = np.arange(len(pairs)) - np.searchsorted(cluster, cluster)
        repeats.append(int(rank.max()) + 1)
        first[name] = np.full(len(term.codes), -1)
        first[name][predictor.used] = slots + rank[which] * width
        slots += repeats[-1] * width
        require_room(clusters * slots**2, f"one site has {slots:,} of them")
        table = np.full((clusters, repeats[-1], width), -1)
        table[cluster, rank] = effects + level[:, None] * width + np.arange(width)
        tables.append(table.reshape(clusters, -1))
        private += [len(pairs) == levels] * (repeats[-1] * width)
        effects += levels * width
    return EffectCopies(np.hstack(tables), np.array(private), tuple(repeats), first)


class TooManyEffectsError(InputError):
    """The Laplace approximation would not fit in memory."""


def require_room(entries: int, cause: str) -> None:
    if entries > MOST_ENTRIES:
        raise TooManyEffectsError(
            f"There are too many random effects for maximum likelihood: {cause}. Use sample(), or fewer levels."
        )
