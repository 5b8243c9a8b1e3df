"""The random effects that belong to single sites or visits, which are integrated out inside each block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from nmix_jax.data.design.covariance import Unstructured
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import TermDesign
from nmix_jax.inference.effects.site_effects import Integrated, effect_moments
from nmix_jax.inference.objective.inputs import HYPERPARAMETERS
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.estimate import Quadrature
from nmix_jax.models.blocks import Block
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Model, Plan
from nmix_jax.models.observations.varying import TILT, VISIT_SD
from nmix_jax.models.parameter import Eta, Values
from nmix_jax.models.visit_effects import integrating_visits

MOST_SITE_EFFECTS = 2
_SCALAR = Unstructured.of(1)  # A visit's effect must have this covariance, as the model is given only its SD.


@dataclass(frozen=True, eq=False)
class SiteQuadrature:
    """Which of a problem's random terms a quadrature integrates. The rest are shared, and left to the Laplace method.

    Attributes:
        problem: The problem, with all of its effects.
        sites: The terms with one level for each site.
        visit: The term with a level for each visit, if there is one.
        model: The model, in the form that integrates that term.
        site_points: The number of nodes for each effect of a site.
    """

    problem: Problem
    sites: tuple[TermDesign, ...]
    visit: TermDesign | None
    model: Model
    site_points: int

    @classmethod
    def of(cls, problem: Problem, quadrature: Quadrature) -> "SiteQuadrature":
        model, design, _, _ = problem
        # The Laplace approximation is at its worst for effects on detection, so they go first.
        terms = sorted(design.effects.values(), key=lambda random: design.predictors[random.parameter].level != "visit")
        sites: list[TermDesign] = []
        if quadrature.site_points and model.independent_sites:
            for random in terms:
                if _width([*sites, random]) <= MOST_SITE_EFFECTS and _one_for_each_site(design, random):
                    sites.append(random)
        scalars = [random for random in terms if random not in sites and random.term.covariance == _SCALAR]
        for random in scalars if quadrature.visit_points else ():
            if integrating := integrating_visits(model, design, random.name, quadrature.visit_points):
                return cls(problem, tuple(sites), random, integrating, quadrature.site_points)
        return cls(problem, tuple(sites), None, model, quadrature.site_points)

    @property
    def terms(self) -> tuple[TermDesign, ...]:
        """All that are integrated here."""
        return (*self.sites, self.visit) if self.visit else self.sites

    @property
    def effects_per_site(self) -> int:
        return _width(self.sites)

    @cached_property
    def hyperparameters(self) -> np.ndarray:
        """Where those of `terms` lie among all of them."""
        covariance = self.problem.design.covariance
        places = covariance.split_hyperparameters(np.arange(covariance.size))
        return np.concatenate([np.empty(0, int), *(places[random.name] for random in self.terms)])

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        return self.problem.design.covariance.places

    @cached_property
    def shared(self) -> np.ndarray:
        """Which of all the effects are not integrated here."""
        shared = np.ones(self.problem.design.covariance.n_effects, bool)
        for random in self.terms:
            shared[self._places[random.name]] = False
        return shared

    @cached_property
    def remaining(self) -> Problem:
        """The problem with its shared effects alone."""
        if not self.terms:
            return self.problem
        predictors = {
            name: replace(predictor, effects=tuple(random for random in predictor.effects if random not in self.terms))
            for name, predictor in self.problem.design.predictors.items()
        }
        return self.problem._replace(design=replace(self.problem.design, predictors=predictors))

    def values(
        self, coefficients: np.ndarray, hyperparameters: np.ndarray, effects: np.ndarray
    ) -> dict[str, np.ndarray]:
        """What `eta` takes: the parameters' values with the shared effects in them, and the others' hyperparameters."""
        values = self.problem.linear(coefficients, np.where(self.shared, effects, 0))
        return values | {HYPERPARAMETERS: hyperparameters[self.hyperparameters]} if self.terms else values

    def given_sites(
        self, coefficients: np.ndarray, hyperparameters: np.ndarray, effects: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The values that `model` takes: with every effect in them but that of the visits."""
        if self.visit is None:
            return self.problem.linear(coefficients, effects)
        others = effects.copy()
        others[self._places[self.visit.name]] = 0
        return self.problem.linear(coefficients, others) | {VISIT_SD: np.exp(hyperparameters[self.hyperparameters[-1]])}

    def eta(self, block: Block, values: Values) -> dict[str, Any]:
        eta = block.eta(self.problem.design, values)
        return eta | {HYPERPARAMETERS: values[HYPERPARAMETERS]} if self.terms else eta

    def blocks(self, plan: Plan) -> list[Block]:
        """The model's blocks, each integrated over the effects of `terms`."""
        design = self.problem.design
        if not self.terms:
            return self.model.blocks(design, plan)
        values = plan.values and {name: plan.values[name] for name in design.predictors}
        previous = tuple((block._replace(likelihood=_of(block).inner), missed) for block, missed in plan.previous)
        return list(map(self._integrated, self.model.blocks(design, plan._replace(values=values, previous=previous))))

    def _integrated(self, block: Block) -> Block:
        design = self.problem.design
        real = np.flatnonzero(block.sites >= 0)
        position = np.zeros(len(design.survey.sites), np.int32)
        position[block.sites[real]] = real
        parameters = tuple(random.parameter for random in self.sites)
        matrices = (block.gather(design, random.parameter, random.matrix.T) for random in self.sites)
        integrated = Integrated(
            inner=block.likelihood,
            loadings=tuple(np.moveaxis(matrix, 0, -1) for matrix in matrices),
            owners=tuple(block.gather(design, name, position[design.site_of(name)]) for name in parameters),
            covariances=tuple(random.term.covariance for random in self.sites),
            parameters=parameters,
            sites=len(block.sites),
            points=self.site_points,
        )
        return block._replace(likelihood=integrated)

    def site_places(self, block: Block) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each term of `sites`: which of a block's sites have a level, and where their effects lie."""
        found = []
        for random, levels in zip(self.sites, self._site_levels, strict=True):
            fitted = (block.sites >= 0) & (levels[block.sites] >= 0)
            found.append((fitted, self._places[random.name][levels[block.sites[fitted]]]))
        return found

    @cached_property
    def _site_levels(self) -> list[np.ndarray]:
        design = self.problem.design
        found = np.full((len(self.sites), len(design.survey.sites)), -1)
        for random, row in zip(self.sites, found, strict=True):
            sites, levels = _sites_and_levels(design, random)
            row[sites] = levels
        return list(found)

    def moments(self, blocks: list[Block], values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Given the counts, the mean of each effect of `terms`, and its covariance with each effect of its level."""
        design = self.problem.design
        means = np.zeros(design.covariance.n_effects)
        covariances = np.full((len(means), design.covariance.widest), np.nan)
        for block in blocks if self.terms else ():
            eta = self.eta(block, values)
            found = jax.device_get(effect_moments(block.likelihood, eta)) if self.sites else []
            for (fitted, places), (mean, covariance) in zip(self.site_places(block), found, strict=True):
                means[places] = mean[fitted]
                covariances[places, : mean.shape[1]] = covariance[fitted]
            if self.visit:
                real = block.rows >= 0
                levels = design.at_rows(self.visit.parameter, self.visit.codes).reshape(len(design.rows), -1)[:, 0]
                places = self._places[self.visit.name][levels[block.rows[real]], 0]
                first, second = np.asarray(_visit_moments(block.likelihood, eta, np.zeros((len(real), 2))))[real].T
                sd = np.exp(values[HYPERPARAMETERS][-1])
                means[places] = sd * first
                covariances[places, 0] = sd**2 * (second - first**2)
        return means, covariances


def _of(block: Block) -> Integrated:
    assert isinstance(block.likelihood, Integrated)
    return block.likelihood


def _width(terms: Sequence[TermDesign]) -> int:
    return sum(random.term.covariance.width for random in terms)


def _sites_and_levels(design: Design, random: TermDesign) -> tuple[np.ndarray, np.ndarray]:
    """Those of the units that the likelihood uses."""
    used = design.predictors[random.parameter].used
    return design.site_of(random.parameter)[used], random.codes[used]


def _one_for_each_site(design: Design, random: TermDesign) -> bool:
    """Whether no level is at two sites, and no site has two levels."""
    sites, levels = _sites_and_levels(design, random)
    pairs = len(np.unique(sites * len(random.term.levels) + levels))
    return bool(random.term.columns) and pairs == len(np.unique(sites)) == len(np.unique(levels))


@quick_jit
def _visit_moments(likelihood: Integrated, eta: Eta, tilt: Array) -> Array:
    return jax.grad(lambda tilt: likelihood({**eta, TILT: tilt}).sum())(tilt)
