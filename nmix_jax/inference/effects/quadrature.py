"""The random effects that belong to single sites or visits, which are integrated out inside each block."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from nmix_jax.data.design.design import Design
from nmix_jax.inference.effects.covariance import (
    CovarianceStructure,
    split_effects,
    split_hyperparameters,
    structures_of,
)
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


@dataclass(frozen=True, eq=False)
class SiteQuadrature:
    """Which of a problem's groupings a quadrature integrates. The rest are shared, and left to the Laplace method.

    Attributes:
        problem: The problem, with all of its effects.
        sites: The groupings with one level for each site.
        visit: The grouping of visits, if there is one.
        model: The model, in the form that integrates that grouping.
        site_points: The number of nodes for each effect of a site.
    """

    problem: Problem
    sites: tuple[CovarianceStructure, ...]
    visit: CovarianceStructure | None
    model: Model
    site_points: int

    @classmethod
    def of(cls, problem: Problem, quadrature: Quadrature) -> "SiteQuadrature":
        model, design = problem.model, problem.design
        # The Laplace approximation is at its worst for effects on detection, so they go first.
        structures = sorted(structures_of(design), key=lambda structure: _level(design, structure) != "visit")
        sites: list[CovarianceStructure] = []
        for structure in structures if quadrature.site_points and model.independent_sites else ():
            if sum(s.width for s in (*sites, structure)) <= MOST_SITE_EFFECTS and _one_for_each_site(
                design, structure.name
            ):
                sites.append(structure)
        for structure in (structure for structure in structures if quadrature.visit_points and structure not in sites):
            if integrating := integrating_visits(model, design, structure.name, quadrature.visit_points):
                return cls(problem, tuple(sites), structure, integrating, quadrature.site_points)
        return cls(problem, tuple(sites), None, model, quadrature.site_points)

    @property
    def structures(self) -> tuple[CovarianceStructure, ...]:
        return (*self.sites, self.visit) if self.visit else self.sites

    @cached_property
    def hyperparameters(self) -> np.ndarray:
        """Where the numbers of `structures` lie among those of every grouping."""
        every = structures_of(self.problem.design)
        places = dict(zip(every, split_hyperparameters(every, np.arange(sum(s.size for s in every))), strict=True))
        return np.concatenate([np.empty(0, int), *(places[structure] for structure in self.structures)])

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Where each grouping's (levels, terms) effects lie among all of them."""
        every = structures_of(self.problem.design)
        return split_effects(every, np.arange(sum(s.levels * s.width for s in every)))

    @cached_property
    def shared(self) -> np.ndarray:
        """Which of all the effects are not integrated here."""
        shared = np.ones(sum(places.size for places in self.places.values()), bool)
        for structure in self.structures:
            shared[self.places[structure.name]] = False
        return shared

    @cached_property
    def remaining(self) -> Problem:
        """The problem with its shared effects alone."""
        design, names = self.problem.design, [structure.name for structure in self.structures]
        predictors = {
            name: replace(predictor, effects=tuple(e for e in predictor.effects if e.grouping.name not in names))
            for name, predictor in design.predictors.items()
        }
        return self.problem._replace(design=replace(design, predictors=predictors)) if names else self.problem

    def values(
        self, coefficients: np.ndarray, hyperparameters: np.ndarray, effects: np.ndarray
    ) -> dict[str, np.ndarray]:
        """What `eta` takes: the parameters' values with the shared effects in them, and the private spreads."""
        values = self.problem.linear(coefficients, np.where(self.shared, effects, 0))
        return values | {HYPERPARAMETERS: hyperparameters[self.hyperparameters]} if self.structures else values

    def given_sites(
        self, coefficients: np.ndarray, hyperparameters: np.ndarray, effects: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The values that `model` takes: with every effect in them but that of the visits."""
        if self.visit is None:
            return self.problem.linear(coefficients, effects)
        others = effects.copy()
        others[self.places[self.visit.name]] = 0
        return self.problem.linear(coefficients, others) | {VISIT_SD: np.exp(hyperparameters[self.hyperparameters[-1]])}

    def eta(self, block: Block, values: Values) -> dict[str, Any]:
        eta = block.eta(self.problem.design, values)
        return eta | {HYPERPARAMETERS: values[HYPERPARAMETERS]} if self.structures else eta

    def blocks(self, plan: Plan) -> list[Block]:
        """The model's blocks, each integrated over the private effects."""
        design = self.problem.design
        if not self.structures:
            return self.model.blocks(design, plan)
        values = plan.values and {name: plan.values[name] for name in design.predictors}
        previous = tuple((block._replace(likelihood=_of(block).inner), missed) for block, missed in plan.previous)
        return list(map(self._integrated, self.model.blocks(design, plan._replace(values=values, previous=previous))))

    def _integrated(self, block: Block) -> Block:
        design, real = self.problem.design, np.flatnonzero(block.sites >= 0)
        position = np.zeros(len(design.survey.sites), np.int32)
        position[block.sites[real]] = real
        terms = [design.effects[structure.name] for structure in self.sites]
        names = tuple(term.grouping.parameter for term in terms)
        loadings = tuple(np.moveaxis(block.gather(design, t.grouping.parameter, t.matrix.T), 0, -1) for t in terms)
        owners = tuple(block.gather(design, name, position[design.site_of(name)]) for name in names)
        shapes = tuple(
            CovarianceStructure("", 0, structure.blocks) for structure in self.sites
        )  # Other surveys then share the code.
        integrated = Integrated(block.likelihood, loadings, owners, shapes, names, len(block.sites), self.site_points)
        return block._replace(likelihood=integrated)

    def site_places(self, block: Block) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each grouping of sites: which of a block's sites have a level, and where their effects lie."""
        found = []
        for structure, levels in zip(self.sites, self._site_levels, strict=True):
            fitted = (block.sites >= 0) & (levels[block.sites] >= 0)
            found.append((fitted, self.places[structure.name][levels[block.sites[fitted]]]))
        return found

    @cached_property
    def _site_levels(self) -> list[np.ndarray]:
        design, found = self.problem.design, []
        for term in (design.effects[structure.name] for structure in self.sites):
            used, levels = design.predictors[term.grouping.parameter].used, np.full(len(design.survey.sites), -1)
            levels[design.site_of(term.grouping.parameter)[used]] = term.codes[used]
            found.append(levels)
        return found

    def moments(self, blocks: list[Block], values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Given the counts, every private effect's mean, and its covariance with each effect of its level."""
        design = self.problem.design
        means = np.zeros(len(self.shared))
        covariances = np.full((len(means), max(structure.width for structure in structures_of(design))), np.nan)
        for block in blocks if self.structures else ():
            eta = self.eta(block, values)
            found = jax.device_get(effect_moments(block.likelihood, eta)) if self.sites else []
            for (fitted, places), (mean, covariance) in zip(self.site_places(block), found, strict=True):
                means[places], covariances[places, : mean.shape[1]] = mean[fitted], covariance[fitted]
            if self.visit:
                term, rows = design.effects[self.visit.name], block.rows[block.rows >= 0]
                levels = design.at_rows(term.grouping.parameter, term.codes).reshape(len(design.rows), -1)[rows, 0]
                tilt = np.zeros((len(block.rows), 2))
                first, second = np.asarray(_visit_moments(block.likelihood, eta, tilt))[block.rows >= 0].T
                places, sd = self.places[self.visit.name][levels, 0], np.exp(values[HYPERPARAMETERS][-1])
                means[places], covariances[places, 0] = sd * first, sd**2 * (second - first**2)
        return means, covariances


def _of(block: Block) -> Integrated:
    assert isinstance(block.likelihood, Integrated)
    return block.likelihood


def _level(design: Design, structure: CovarianceStructure) -> str:
    return design.predictors[design.effects[structure.name].grouping.parameter].level


def _one_for_each_site(design: Design, name: str) -> bool:
    """Whether no level is at two sites, and no site has two levels."""
    term = design.effects[name]
    used = design.predictors[term.grouping.parameter].used
    sites, levels = design.site_of(term.grouping.parameter)[used], term.codes[used]
    pairs = len(np.unique(sites * len(term.grouping.levels) + levels))
    return pairs == len(np.unique(sites)) == len(np.unique(levels))


@quick_jit
def _visit_moments(likelihood: Integrated, eta: Eta, tilt: Array) -> Array:
    return jax.grad(lambda tilt: likelihood({**eta, TILT: tilt}).sum())(tilt)
