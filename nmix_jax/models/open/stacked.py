"""Stacked years: each season's N is a new draw from the mixture, so a site is a closed population once a season."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.models.blocks import Block, Distribution, Likelihood
from nmix_jax.models.closed.layout import closed_blocks
from nmix_jax.models.closed.likelihood import Summed
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.model import Plan
from nmix_jax.models.parameter import Eta


class Stacked(Likelihood):
    """A closed likelihood whose units are the seasons of each site. `counted` marks those that have counts."""

    closed: Summed
    counted: Any

    @property
    def reach(self) -> float:  # type: ignore[override]
        return self.closed.reach

    @property
    def light(self) -> bool:
        return self.closed.light

    def _by_unit(self, eta: Eta) -> Eta:
        return {**eta, **{p.name: eta[p.name].ravel() for p in self.closed.mixture.parameters}}

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        return jnp.where(self.counted, self.closed(self._by_unit(eta)).reshape(self.counted.shape), 0).sum(1)

    def moments(self, eta: Eta) -> tuple[Float[Array, "sites seasons"], Float[Array, "sites seasons"]]:
        mean, variance = self.closed.moments(self._by_unit(eta))
        return mean.reshape(self.counted.shape), variance.reshape(self.counted.shape)

    def distribution(self, eta: Eta) -> Distribution:
        table = self.closed.distribution(self._by_unit(eta))
        return Distribution(*(np.reshape(part, (*self.counted.shape, -1)) for part in table))  # type: ignore[arg-type]


def stacked_blocks(model: CountedPopulation, design: Design, plan: Plan) -> list[Block]:
    sites = design.described if plan.latent else design.surveyed
    records = model.records(design)
    blocks = []
    for block in closed_blocks(
        design, model.mixture, model.observation, records, sites, model.max_abundance, plan.tight
    ):
        closed = block.likelihood
        assert isinstance(closed, Summed)
        counted = np.isin(np.arange(closed.records.units), closed.records.unit).reshape(len(block.sites), -1)
        blocks.append(block._replace(likelihood=Stacked(closed, counted)))
    return blocks
