"""The temporary-emigration model of Chandler, Royle and King (2011)."""

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.models.blocks import Block
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.counts import CountsGivenN, Present
from nmix_jax.models.emigration.available import by_season, by_site, draw_available, draw_present
from nmix_jax.models.emigration.layout import emigration_blocks
from nmix_jax.models.model import Plan, require_seasons
from nmix_jax.models.moments import CountMoments
from nmix_jax.models.observations.base import Records
from nmix_jax.models.observations.choosing import Choice, Formula
from nmix_jax.models.parameter import LOG, LOGIT, Parameter, Quantity, Values, expit, logit

AVAILABILITY = Parameter("availability", LOGIT, "season", at_limits=("", "the closed model fits as well"))


class TemporaryEmigration(CountedPopulation):
    """Each site has a superpopulation, and in each season each member is available to be surveyed or is away.

    `abundance`, `latent` and `total` refer to the superpopulation.

    Args:
        abundance: The formula for log λ, the superpopulation's mean, from site covariates.
        detection: The formula for the detection of an animal that is available.
        availability: The formula for logit φ, from site and season covariates.
        mixture: The distribution of the superpopulation: "poisson", "negbin" or "zip".
        observation: What a visit records, as for `Closed`.
        max_abundance: Sum over superpopulations of 0..max_abundance only. By default nothing is cut off.
        **formulas: For the parameters that the options add.
    """

    population_counted = "the superpopulation"

    def __init__(
        self,
        abundance: str = "~ 1",
        detection: Formula = "~ 1",
        *,
        availability: str = "~ 1",
        mixture: str = "poisson",
        observation: Choice = "binomial",
        max_abundance: int | None = None,
        **formulas: Formula | None,
    ) -> None:
        self._choose(mixture, observation, max_abundance)
        given = {"abundance": abundance, "availability": availability, "detection": detection}
        self.formulas = self._checked({**given, **formulas})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        abundance, *shape = self.mixture.parameters
        return (abundance, AVAILABILITY, *self.observation.parameters, *shape)

    @property
    def title(self) -> str:
        return self._described("N-mixture model with temporary emigration")

    def design(self, survey: Survey) -> Design:
        require_seasons("TemporaryEmigration", survey)
        return super().design(survey)

    def in_plot(self) -> Quantity:
        members = self.mixture.expected()
        return Quantity(
            ("availability", *members.parameters),
            LOG,
            lambda values: members.combine(values) - np.logaddexp(0, -values["availability"]),
        )

    def _records(self, design: Design) -> Records:
        seasons = len(design.survey.seasons)
        unit = self.repeats(design)
        return by_site(self.observation.records(design, unit, len(design.survey.sites) * seasons), seasons)

    def initial(self, design: Design) -> list[dict[str, float]]:
        pooled = self.observation.pooled(design)
        moments = CountMoments.of(pooled.counts, self.repeats(pooled))
        return [
            self.mixture.initial(*moments.abundance(p * share))
            | self.observation.initial(design, p)
            | {"availability": float(logit(share))}
            for p, share in ((moments.plausible_detection(), 0.65), (0.3, 0.3))
        ]

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        records = self.records(design)
        self._check_bound(design, records)
        return emigration_blocks(self, design, records, plan)

    def _exposed(self, design: Design, values: Values, rng: np.random.Generator) -> tuple[Records, np.ndarray]:
        seasons = len(design.survey.seasons)
        available = draw_present(self.sample_abundance(design, values, rng), seasons, values, rng)
        return by_season(self.records(design), seasons), available

    def present(self, design: Design, values: Values) -> Present:
        return self.mixture.present(values, design.site).thinned(expit(values["availability"][self.repeats(design)]))

    def counts_given(self, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator) -> CountsGivenN:
        seasons = len(design.survey.seasons)
        records = by_season(self.records(design), seasons)
        share = expit(np.nan_to_num(values["availability"]))
        at_rows = self.visit_values(design, values)
        available = draw_available(self.observation, at_rows, records, n.repeat(seasons), share, rng)
        return self._sampled_from(design, values, records, available, rng)
