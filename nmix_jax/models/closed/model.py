"""The closed N-mixture model of Royle (2004)."""

from typing import Any

import equinox as eqx
import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.doubts.years import several_years
from nmix_jax.models.blocks import Block, capacity
from nmix_jax.models.closed.counts import Compound
from nmix_jax.models.closed.layout import closed_blocks
from nmix_jax.models.closed.stack import stacker
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.counts import Present
from nmix_jax.models.gaussian.single_state import check_gaussian, gaussian_blocks, small_count_doubts
from nmix_jax.models.model import Plan, Stacker, choose
from nmix_jax.models.moments import CountMoments
from nmix_jax.models.observations.choosing import Choice, Formula
from nmix_jax.models.parameter import Parameter, Values


class Closed(CountedPopulation):
    """Each site holds N animals throughout the survey, and every visit counts some of them.

    If the survey has seasons, all of them sample the same N, and a fit warns of that.

    Args:
        abundance: The formula for log λ, from site covariates.
        detection: The formula for logit p (log σ under `Distance`), from any covariates. With several protocols, one
            formula that they share, or a mapping with one for each.
        mixture: The distribution of N: "poisson", "negbin" or "zip".
        observation: What a visit records: "binomial", "betabinomial", "presence", "poisson", "removal" or
            "histories", or a `Removal`, `Distance`, `DistanceRemoval`, `TimeToDetection` or `CellProbabilities`. Or a
            mapping to those from the values of the survey's `protocol` column.
        likelihood: "exact", or "gaussian", the normal approximation for large counts.
        max_abundance: Sum over N = 0..max_abundance only, as R packages do. By default nothing is cut off.
        **formulas: For the parameters that the options add: `dispersion`, `zero_inflation`, `precision`, `shape`,
            `removal`.
    """

    likelihood: str = eqx.field(static=True)

    def __init__(
        self,
        abundance: str = "~ 1",
        detection: Formula = "~ 1",
        *,
        mixture: str = "poisson",
        observation: Choice = "binomial",
        likelihood: str = "exact",
        max_abundance: int | None = None,
        **formulas: Formula | None,
    ) -> None:
        self._choose(mixture, observation, max_abundance)
        choose("likelihood", likelihood, dict.fromkeys(["exact", "gaussian"]))
        self.likelihood = likelihood
        if likelihood == "gaussian":
            check_gaussian(self)
        self.formulas = self._checked({"abundance": abundance, "detection": detection, **formulas})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        abundance, *shape = self.mixture.parameters
        return (abundance, *self.observation.parameters, *shape)

    @property
    def title(self) -> str:
        return self._described(
            "Closed N-mixture model (Gaussian likelihood)" if self.is_density else "Closed N-mixture model"
        )

    def options(self) -> dict[str, Any]:
        return {**super().options(), "likelihood": self.likelihood}

    def survey_doubts(self, design: Design) -> list[str]:
        closure = several_years(design, seasons_are_repeats=self.observation.seasons_are_repeats)
        return [*super().survey_doubts(design), *closure]

    def doubts(self, design: Design, values: Values) -> list[str]:
        return small_count_doubts(design.counts) if self.likelihood == "gaussian" else []

    def initial(self, design: Design) -> list[dict[str, float]]:
        pooled = self.observation.pooled(design)
        moments = CountMoments.of(pooled.counts, pooled.site)
        return [
            {**self.mixture.initial(*moments.abundance(p)), **self.observation.initial(design, p)}
            for p in (moments.plausible_detection(), 0.15)
        ]

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        records = self.records(design)
        self._check_bound(design, records)
        sites = design.described if plan.latent else design.surveyed
        if self.likelihood == "gaussian":
            return list(gaussian_blocks(self, design, None, sites, None if plan.tight else capacity(design)))
        return closed_blocks(design, self.mixture, self.observation, records, sites, self.max_abundance, plan.tight)

    def stacker(self, design: Design) -> Stacker | None:
        return (
            None
            if design.effects or self.observation.responses or self.observation.protocols
            else stacker(self, design)
        )

    def expected_counts(self, design: Design, values: Values, variances: Values) -> np.ndarray | None:
        if variances or not (self.observation.independent_counts or self.observation.binomial_counts):
            return None
        abundance = np.exp(self.mixture.expected().combine(values))
        return abundance[design.site] * self.share_found(design, values)

    def present(self, design: Design, values: Values) -> Present:
        return self.mixture.present(values, design.site)

    def count_probabilities(self, design: Design, values: Values) -> Compound | None:
        samples = self.observation.exclusive_rows(design)
        if samples is None or not Compound.supports(self.mixture):
            return None
        return Compound(design, self.mixture, values, self.share_found(design, values), samples)
