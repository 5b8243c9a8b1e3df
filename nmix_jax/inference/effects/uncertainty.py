"""How far the random effects may lie from their estimates, given the counts and the parameters.

An estimate keeps each term's own covariance. But terms are not independent: a species with more animals than it seems
must also be harder to detect. Where the Laplace approximation spans several, their joint precision is formed again.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from nmix_jax.inference.effects.integral import Integral
from nmix_jax.inference.effects.laplace import Marginal
from nmix_jax.inference.effects.precision import Precision
from nmix_jax.inference.effects.quadrature import SiteQuadrature
from nmix_jax.inference.effects.summaries import basis_roots, conditional_factors, conditional_noise
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.inference.results.estimate import Estimate
from nmix_jax.models.truncation import Tolerance

_PROBES = 64


class _Joint(NamedTuple):
    """The `shared` effects: their surface, their precision when standardised, and each term's factor."""

    shared: np.ndarray
    marginal: Marginal
    precision: Precision
    factors: Mapping[str, np.ndarray]

    def times_factors(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Λ, or Λᵀ, times each row."""
        by_term = self.marginal.covariance.split_effects(values).items()
        products = [own @ (self.factors[name] if transposed else self.factors[name].T) for name, own in by_term]
        return np.hstack([product.reshape(len(values), -1) for product in products])


@dataclass(frozen=True, eq=False)
class EffectUncertainty:
    """`surface` is what `Integral.at` would give, if that is to hand."""

    problem: Problem
    estimate: Estimate
    surface: tuple[Integral, np.ndarray] | None = None

    @cached_property
    def _joint(self) -> _Joint | None:
        problem = self.problem
        mixed = self.estimate.mixed
        in_blocks = SiteQuadrature.of(problem, self.estimate.quadrature)
        covariance = in_blocks.remaining.design.covariance
        if len(covariance.names) in (1, len(covariance.bases)) or not np.nan_to_num(mixed.conditional).any():
            return None
        with jax.enable_x64(True):
            integral, position = self.surface or Integral.at(problem, self.estimate)
            if any(block.likelihood.bounded for block in integral.blocks):
                accurate(integral, integral(position, False), Tolerance.SEARCH)
            precision = integral.precision(position)
        assert isinstance(integral.inner, Marginal)
        factors = problem.design.covariance.factors(mixed.hyperparameters)
        return None if precision is None else _Joint(in_blocks.shared, integral.inner, precision, factors)

    def noise(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the effects' departures from their estimates."""
        noise = conditional_noise(self.problem.design, self.estimate.mixed, draws, rng)
        if draws and (joint := self._joint):
            standard = rng.normal(size=(draws, joint.shared.sum()))
            noise[:, joint.shared] = joint.times_factors(np.array(list(map(joint.precision.departure, standard))))
        return noise

    def probes(self) -> np.ndarray:
        """Directions along which the squared slopes of a quantity add up to about its variance.

        They are random. Within each small set of linked effects, such as one species', they are made exact.
        """
        rng = np.random.default_rng(0)
        probes = conditional_noise(self.problem.design, self.estimate.mixed, _PROBES, rng) / _PROBES**0.5
        if joint := self._joint:
            standard = rng.normal(size=(joint.shared.sum(), _PROBES)) / _PROBES**0.5
            copies = joint.marginal.copies
            own = copies.effect[:, copies.own[copies.owner]]
            for members in (own[(own >= 0).all(1)], *(members for _, members in joint.marginal.pattern.sets)):
                if members.size and members.shape[1] <= _PROBES:
                    standard[members] = np.linalg.qr(standard[members].swapaxes(1, 2))[0].swapaxes(1, 2)
            probes[:, joint.shared] = joint.times_factors(np.array(list(map(joint.precision.departure, standard.T))))
        return probes

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """That of quantities with these rows of derivatives by the effects."""
        covariance = self.problem.design.covariance
        moved = {name for name, own in covariance.split_effects(gradients).items() if own.any()}
        if len(moved) < 2 or moved <= covariance.bases.keys() or not (joint := self._joint):
            return self._term_by_term(gradients)
        standard = joint.times_factors(gradients[:, joint.shared], transposed=True)
        shared = np.array([row @ joint.precision.solve(row) for row in standard])
        return shared + self._term_by_term(gradients * ~joint.shared)

    def _term_by_term(self, gradients: np.ndarray) -> np.ndarray:
        design = self.problem.design
        by_term = design.covariance.split_effects(gradients)
        through_bases = np.zeros((len(gradients), 1))
        for name, root in basis_roots(design, self.estimate.mixed).items():
            through_bases = through_bases + by_term[name][:, 0] @ root
        variance = np.square(through_bases).sum(1)
        for name, factors in conditional_factors(design, self.estimate.mixed).items():
            variance += np.square(np.einsum("tli,lij->tlj", by_term[name], factors)).sum((1, 2))
        return variance
