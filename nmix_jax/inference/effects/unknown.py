"""The random effects of groups that were never surveyed. Nothing is known of them beyond their spread."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.normal_integral import Rule
from nmix_jax.models.parameter import Values

_MOST_AXES = 21201  # Of SciPy's Sobol sequence.


class _Term(NamedTuple):
    """The units of one grouping that have no fitted level: their design, and the position of each one's effects."""

    parameter: str
    units: np.ndarray
    matrix: np.ndarray
    places: np.ndarray


class UnknownEffects:
    """Those that bear on N, in all but the `integrated` groupings.

    Attributes:
        linked: For each site, the number of its set. Sites in different sets share no unknown effect.
        count: The number of unknown effects.
    """

    def __init__(self, design: Design, independent_sites: bool, integrated: Collection[str]) -> None:
        self._terms: dict[str, _Term] = {}
        self.count, sites, seasons = 0, len(design.survey.sites), len(design.survey.seasons)
        for name, term in design.effects.items():
            parameter = term.grouping.parameter
            predictor = design.predictors[parameter]
            unknown = (term.codes < 0) & np.isfinite(predictor.offset)
            if predictor.level == "step":
                unknown.reshape(sites, seasons, -1)[:, -1] = False  # No step leads out of the last season.
            if predictor.level in ("site", "start", "step") and name not in integrated and unknown.any():
                groups = predictor.frame[unknown].groupby(list(term.grouping.columns), dropna=False, observed=True)
                width = term.grouping.shape[1]
                places = self.count + groups.ngroup().to_numpy()[:, None] * width + np.arange(width)
                self._terms[name] = _Term(
                    parameter, np.flatnonzero(unknown), np.nan_to_num(term.matrix[unknown]), places
                )
                self.count = int(places.max()) + 1
        self.linked, self._joint_axis = np.zeros(sites, int), np.arange(self.count)
        self._site_axis = np.arange(self.count)
        if self.count and independent_sites:
            self.linked, self._joint_axis = _separate(design, self._terms.values())
            axes: list[np.ndarray] = []
            for alone in self._terms.values():
                axes.append(_separate(design, [alone])[1] + (axes[-1].max() + 1 if axes else 0))
            self._site_axis = np.concatenate(axes)

    def added(self, values: Values, factors: Mapping[str, np.ndarray], standard: np.ndarray) -> Values:
        """`values` with the unknown effects that these standard normal ones stand for."""
        changed = dict(values)
        for name, (parameter, units, matrix, places) in self._terms.items():
            changed[parameter] = changed[parameter].copy()
            changed[parameter][units] += (matrix @ factors[name] * standard[places]).sum(1)
        return changed

    def drawn(self, values: Values, factors: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        """`values` with one random draw of the unknown effects."""
        return self.added(values, factors, rng.normal(size=self.count))

    def scenarios(
        self, values: Values, factors: Mapping[str, np.ndarray], most: int, jointly: bool = False
    ) -> Iterator[tuple[float, Values]]:
        """Up to `most` weighted values, a power of two, whose average integrates over the effects of any one site.

        Effects that never meet share an axis, so a rule of few dimensions serves the whole survey. `jointly` keeps
        apart all the effects of a set of linked sites, as the variance of their total needs.
        """
        axis = self._joint_axis if jointly else self._site_axis
        axes = int(axis.max(initial=-1)) + 1
        if axes == 0:
            nodes, weights = np.empty((1, 0)), np.ones(1)
        elif axes == 1 or (axes == 2 and most >= 256):
            nodes, spacing = Rule.of(17 if axes == 2 or most < 128 else 65, axes)
            weights = spacing.prod(1) * np.exp(-0.5 * np.square(nodes).sum(1))
        else:
            from scipy.stats import norm, qmc

            strata = np.floor(qmc.Sobol(min(axes, _MOST_AXES), seed=0).random(most) * most)
            nodes, weights = norm.ppf((strata + 0.5) / most), np.ones(most)
        kept = weights > 1e-10 * weights.sum()
        for node, weight in zip(nodes[kept], weights[kept] / weights[kept].sum(), strict=True):
            yield weight, self.added(values, factors, node[axis % _MOST_AXES])


def _separate(design: Design, terms: Collection[_Term]) -> tuple[np.ndarray, np.ndarray]:
    """The set of each site, where these terms' effects link sites, and the rank of each effect within its set."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sites = len(design.survey.sites)
    site = np.concatenate([design.site_of(term.parameter)[term.units].repeat(term.places.shape[1]) for term in terms])
    effect = np.concatenate([term.places.ravel() for term in terms])
    effect += sites - effect.min()
    labels = connected_components(coo_array((np.ones(len(site)), (site, effect)), (effect.max() + 1,) * 2))[1]
    sets = labels[sites:]
    order, ranks = np.argsort(sets, kind="stable"), np.empty(len(sets), int)
    ranks[order] = np.arange(len(sets)) - np.searchsorted(sets[order], sets[order])
    return labels[:sites], ranks
