"""N given the counts, at fixed coefficients, over whatever random effects are integrated out or unknown."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from nmix_jax.data.community import crossed, stacked
from nmix_jax.data.survey import Survey
from nmix_jax.inference.effects.quadrature import SiteQuadrature
from nmix_jax.inference.effects.site_effects import Integrated
from nmix_jax.inference.effects.unknown import UnknownEffects
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.estimate import Quadrature
from nmix_jax.models.blocks import Block, Distribution, Likelihood, bounded
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Model, Plan
from nmix_jax.models.parameter import Eta, Values
from nmix_jax.models.tables import mixed_table
from nmix_jax.models.truncation import Miss, Tolerance, largest_share, widen_until_it_holds

Scenario = tuple[float, Values]
"""A weight, and the link-scale values with one choice of the unknown effects."""


def latent_index(model: Model, survey: Survey) -> pd.Index:
    """The label of every N."""
    return crossed(stacked(survey).sites, *model.latent_axes(survey))


def total_index(model: Model, survey: Survey) -> pd.Index:
    """The label of every total of N over the sites. A population that never changes has its first season."""
    axes = model.latent_axes(survey) or [survey.seasons[:1]]
    return pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]


def sum_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the sites of each group, along the first axis. An unknown value adds nothing."""
    from scipy.sparse import csr_array

    members = csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    return (members @ np.nan_to_num(values.reshape(len(group), -1))).reshape(-1, *values.shape[1:])


class Drawn(NamedTuple):
    """One joint draw of every N, and the random effects with those of the sites drawn along with it."""

    n: np.ndarray
    effects: np.ndarray


class Latent:
    """The distribution of N at every site of a design. Sites with unknown covariates get NaN.

    Each method takes the parameters as a single draw. Its effects are taken as known, but for those that `quadrature`
    integrates out.
    """

    def __init__(self, problem: Problem, quadrature: Quadrature, centre: Draws) -> None:
        model = problem.model
        design = problem.design
        self.problem = problem
        self.integrated = SiteQuadrature.of(problem, quadrature)
        integrated = [structure.name for structure in self.integrated.sites]
        self._unknown = UnknownEffects(model, design, integrated)
        self._allowed = Tolerance.MIXED_LATENT if self._unknown.count or integrated else Tolerance.LATENT
        self.shape = (len(design.survey.sites), *map(len, model.latent_axes(design.survey)))
        self.blocks = self.integrated.blocks(Plan(self._values(centre), latent=True))
        self._cover(list(self._scenarios(centre, 32)), np.ones(self.shape[0], bool))
        # With no counts, N can grow beyond any range at some draws of the parameters. It is simulated instead.
        widens = bounded(self.blocks) and not model.options().get("max_abundance")
        self._simulated = np.zeros(self.shape[0], bool)
        if widens and model.independent_sites:
            self._simulated[np.setdiff1d(design.described, design.surveyed)] = True
        others = set(design.effects) - set(integrated)
        self._unknown_at_sites = UnknownEffects(model, design, others)

    def _values(self, at: Draws) -> Values:
        return self.integrated.values(*(part[0] for part in at))

    def _scenarios(self, at: Draws, most: int, jointly: bool = False) -> Iterator[Scenario]:
        return self._unknown.scenarios(self._values(at), at.factors(self.problem, 0), most, jointly)

    def cover(self, at: Draws) -> None:
        """Widen the range of N until it holds for a draw at these parameters."""
        self._cover(list(self._scenarios(at, 32)), ~self._simulated)

    def _cover(self, scenarios: list[Scenario], sites: np.ndarray) -> None:
        if bounded(self.blocks):
            widen_until_it_holds(lambda: self._miss(scenarios, sites), self._widen, Tolerance.LATENT)

    def _miss(self, scenarios: list[Scenario], sites: np.ndarray) -> Miss:
        """What these `sites` miss on average over the scenarios, rescaled so that `Tolerance.LATENT` is allowed."""

        def missed_in(block: Block, eta: Eta) -> np.ndarray:
            return np.where(block.real & sites[block.sites], _missed(block.likelihood, eta, len(block.sites)), 0)

        with jax.enable_x64(True):
            weighted = [
                [weight * missed_in(block, eta) for block, eta in self._each(values)] for weight, values in scenarios
            ]
        _, worst = scenarios[np.argmax([largest_share(shares) for shares in weighted])]
        scale = Tolerance.LATENT / self._allowed
        return Miss([scale * np.sum(parts, 0) for parts in zip(*weighted, strict=True)], worst)

    def _widen(self, miss: Miss) -> None:
        previous = tuple(zip(self.blocks, miss.shares, strict=True))
        self.blocks = self.integrated.blocks(Plan(miss.values, latent=True, previous=previous))

    def _each(self, values: Values) -> Iterator[tuple[Block, Eta]]:
        return ((block, self.integrated.eta(block, values)) for block in self.blocks)

    def _collect(self, results: int, compute: Callable[[Block], ArrayLike | list[np.ndarray]]) -> np.ndarray:
        """Stack `compute`'s arrays from every block, in the survey's order of sites."""
        found = np.full((results, *self.shape), np.nan)
        with jax.enable_x64(True):
            for block in self.blocks:
                found[:, block.sites[block.real]] = np.asarray(compute(block))[:, block.real]
        return np.where(self.problem.model.estimable(self.problem.design), found, np.nan)

    def _moments(self, values: Values) -> np.ndarray:
        return self._collect(2, lambda block: _moments(block.likelihood, self.integrated.eta(block, values)))

    def means(self, at: Draws, scenarios: int = 1024) -> np.ndarray:
        """Fewer `scenarios` of any unknown effects give a quicker and rougher answer."""
        weighted = (weight * self._moments(values)[0] for weight, values in self._scenarios(at, scenarios))
        return sum(weighted, np.zeros(self.shape))

    def total_variance(self, at: Draws, group: np.ndarray | None = None) -> np.ndarray:
        """The variance of the sum of N over the sites: given the unknown effects, and then due to them.

        With the `group` of each site, it has a first axis of groups.
        """
        if group is None:
            return self.total_variance(at, np.zeros(self.shape[0], int))[0]
        groups = group.max() + 1
        pairs, linked = np.unique(self._unknown.linked * groups + group, return_inverse=True)
        within = np.zeros((groups, *self.shape[1:]))
        first, second = np.zeros((2, len(pairs), *self.shape[1:]))
        for weight, values in self._scenarios(at, 1024, jointly=True):
            means, variances = np.nan_to_num(self._moments(values))
            independent = self.problem.model.independent_sites
            within += weight * (sum_by(group, variances) if independent else self._joint(values))
            totals = np.zeros(first.shape)
            np.add.at(totals, linked, means)
            first += weight * totals
            second += weight * totals**2
        np.add.at(within, pairs % groups, second - first**2)
        return within

    def _joint(self, values: Values) -> np.ndarray:
        with jax.enable_x64(True):
            return np.sum([_total_variance(b.likelihood, eta, b.real) for b, eta in self._each(values)], 0)

    def quantiles(self, at: Draws, tail: float) -> np.ndarray:
        """The modes, and the lower and upper limits that leave out at most `tail` each."""
        scenarios = list(self._scenarios(at, 32 if self.integrated.sites else 256))
        return self._collect(3, lambda block: _quantiles(self._distribution(block, scenarios), tail))

    def _distribution(self, block: Block, scenarios: list[Scenario]) -> Distribution:
        etas = [(np.asarray(weight), self.integrated.eta(block, values)) for weight, values in scenarios]
        if len(etas) == 1:
            return block.likelihood.distribution(etas[0][1])
        moments = [(weight, *np.asarray(_moments(block.likelihood, eta))) for weight, eta in etas]
        mean = np.sum([weight * own for weight, own, _ in moments], 0)
        variance = np.sum([weight * (within + (own - mean) ** 2) for weight, own, within in moments], 0)
        return mixed_table(((weight, block.likelihood.distribution(eta)) for weight, eta in etas), mean, variance)

    def draw(self, at: Draws, rng: np.random.Generator) -> Drawn:
        """With new values for the unknown effects. `cover` must have been called near these parameters."""
        values = self._values(at)
        effects = at.effects[0].copy()
        if self._unknown.count:
            values = self._unknown.drawn(values, at.factors(self.problem, 0), rng)
            self._cover([(1.0, values)], ~self._simulated)

        def draw(block: Block) -> np.ndarray:
            eta = self.integrated.eta(block, values)
            if not isinstance(block.likelihood, Integrated):
                return block.likelihood.draw(eta, rng)[None]
            n, drawn = block.likelihood.draw_jointly(eta, rng)
            for (fitted, places), own in zip(self.integrated.site_places(block), drawn, strict=True):
                effects[places] = own[fitted]
            return n[None]

        n = self._collect(1, draw)[0]
        if self._simulated.any():
            model = self.problem.model
            design = self.problem.design
            values = self._unknown_at_sites.drawn(values, at.factors(self.problem, 0), rng)
            simulated = np.where(model.estimable(design), model.sample_abundance(design, values, rng), np.nan)
            n[self._simulated] = simulated[self._simulated]
        return Drawn(n, effects)


def _quantiles(table: Distribution, tail: float) -> list[np.ndarray]:
    n, mass, width = table
    below = mass.cumsum(-1)

    def at(table: np.ndarray | float, place: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.broadcast_to(table, n.shape), place[..., None], -1)[..., 0]

    def quantile(share: float) -> np.ndarray:
        # A value that stands for several whole numbers spreads its probability evenly over them.
        place = (below[..., :-1] < share).sum(-1)
        within = np.clip((at(below, place) - share) / np.maximum(at(mass, place), 1e-300), 0, 1)
        return np.round(at(n, place) + (at(width, place) - 1) * (0.5 - within))

    return [np.floor(at(n, (mass / width).argmax(-1))), quantile(tail), quantile(1 - tail)]


@quick_jit
def _moments(likelihood: Likelihood, eta: Eta) -> Array:
    return jnp.stack(likelihood.moments(eta))


@functools.partial(quick_jit, static_argnums=2)
def _missed(likelihood: Likelihood, eta: Eta, sites: int) -> Array:
    return likelihood.checked(eta, sites)[1]


@quick_jit
def _total_variance(likelihood: Likelihood, eta: Eta, real: Array) -> Array:
    return likelihood.total_variance(eta, real)
