"""The random effects of groups that were never surveyed. Nothing is known of them beyond their covariance."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import TermDesign
from nmix_jax.kernels.normal_integral import Rule
from nmix_jax.models.model import Model
from nmix_jax.models.parameter import Values

_MOST_AXES = 21201  # Of SciPy's Sobol sequence.


class _Unknown(NamedTuple):
    """The units of one random term that have no fitted level: their design, and the position of each one's effects."""

    parameter: str
    units: np.ndarray
    matrix: np.ndarray
    places: np.ndarray


class UnknownEffects:
    """Those that bear on N, in all but the `integrated` terms.

    Attributes:
        linked: For each site, the number of its set. Sites in different sets share no unknown effect.
        count: The number of unknown effects.
    """

    def __init__(self, model: Model, design: Design, integrated: Collection[str]) -> None:
        self._terms: dict[str, _Unknown] = {}
        self.count = 0
        for name, random in design.effects.items():
            bears = random.parameter in model.bearing_on_n and name not in integrated
            if bears and len(units := _unknown_units(design, random)):
                width = random.term.covariance.width
                levels = np.unique(random.level_numbers[units], return_inverse=True)[1]
                places = self.count + levels[:, None] * width + np.arange(width)
                self._terms[name] = _Unknown(random.parameter, units, np.nan_to_num(random.matrix[units]), places)
                self.count = int(places.max()) + 1
        self.linked = np.zeros(len(design.survey.sites), int)
        self._joint_axis = np.arange(self.count)
        self._site_axis = np.arange(self.count)
        if self.count and model.independent_sites:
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
            nodes = np.empty((1, 0))
            weights = np.ones(1)
        elif axes == 1 or (axes == 2 and most >= 256):
            nodes, spacing = Rule.of(17 if axes == 2 or most < 128 else 65, axes)
            weights = spacing.prod(1) * np.exp(-0.5 * np.square(nodes).sum(1))
        else:
            from scipy.stats import norm, qmc

            strata = np.floor(qmc.Sobol(min(axes, _MOST_AXES), seed=0).random(most) * most)
            nodes = norm.ppf((strata + 0.5) / most)
            weights = np.ones(most)
        kept = weights > 1e-10 * weights.sum()
        for node, weight in zip(nodes[kept], weights[kept] / weights[kept].sum(), strict=True):
            yield weight, self.added(values, factors, node[axis % _MOST_AXES])


def _unknown_units(design: Design, random: TermDesign) -> np.ndarray:
    """The units whose effects are unknown and would change N."""
    predictor = design.predictors[random.parameter]
    unknown = random.unknown & np.isfinite(predictor.offset)
    if predictor.level == "step":  # No step leads out of the last season.
        unknown.reshape(len(design.survey.sites), len(design.survey.seasons), -1)[:, -1] = False
    return np.flatnonzero(unknown)


def _separate(design: Design, terms: Collection[_Unknown]) -> tuple[np.ndarray, np.ndarray]:
    """The set of each site, where these terms' effects link sites, and the rank of each effect within its set."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sites = len(design.survey.sites)
    site = np.concatenate([design.site_of(term.parameter)[term.units].repeat(term.places.shape[1]) for term in terms])
    effect = np.concatenate([term.places.ravel() for term in terms])
    effect += sites - effect.min()
    labels = connected_components(coo_array((np.ones(len(site)), (site, effect)), (effect.max() + 1,) * 2))[1]
    sets = labels[sites:]
    order = np.argsort(sets, kind="stable")
    ranks = np.empty(len(sets), int)
    ranks[order] = np.arange(len(sets)) - np.searchsorted(sets[order], sets[order])
    return labels[:sites], ranks
