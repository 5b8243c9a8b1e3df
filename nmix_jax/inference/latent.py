"""N given the counts, at fixed coefficients."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmix_jax.data.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.models.blocks import NEGLIGIBLE, Block, Likelihood
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Model, Plan
from nmix_jax.models.parameter import Eta, Values


def latent_index(model: Model, survey: Survey) -> pd.Index:
    """The label of every N."""
    axes = model.latent_axes(survey)
    return pd.MultiIndex.from_product([survey.sites, *axes]) if axes else survey.sites


def total_index(model: Model, survey: Survey) -> pd.Index:
    """The label of every total of N over the sites. A population that never changes has its first season."""
    axes = model.latent_axes(survey) or [survey.seasons[:1]]
    return pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]


class Latent:
    """The distribution of N at every site of a design. Sites with unknown covariates get NaN."""

    def __init__(self, model: Model, design: Design, values: Values) -> None:
        self.model, self.design = model, design
        self.shape = (len(design.survey.sites), *map(len, model.latent_axes(design.survey)))
        self.blocks = model.blocks(design, Plan(values, latent=True))
        self.cover(values)

    def cover(self, values: Values) -> None:
        """Widen the range of N until it holds at these values too."""
        while any(block.likelihood.bounded for block in self.blocks):
            with jax.enable_x64(True):
                missed = [np.asarray(_missed(b.likelihood, eta, b.sites >= 0)) for b, eta in self._each(values)]
            if max(share.max() for share in missed) <= 100 * NEGLIGIBLE:
                return
            plan = Plan(values, latent=True, previous=tuple(zip(self.blocks, missed, strict=True)))
            self.blocks = self.model.blocks(self.design, plan)

    def _each(self, values: Values) -> Iterator[tuple[Block, dict[str, Any]]]:
        return ((block, block.eta(self.design, values)) for block in self.blocks)

    def _collect(self, values: Values, results: int, compute: Any) -> np.ndarray:
        """Stack `compute(likelihood, eta)`'s arrays from every block, in the survey's order of sites."""
        found = np.full((results, *self.shape), np.nan)
        with jax.enable_x64(True):
            for block, eta in self._each(values):
                real = block.sites >= 0
                found[:, block.sites[real]] = np.asarray(compute(block.likelihood, eta))[:, real]
        return np.where(self.model.estimable(self.design), found, np.nan)

    def means(self, values: Values) -> np.ndarray:
        return self._collect(values, 2, _moments)[0]

    def total_variance(self, values: Values) -> np.ndarray:
        """The variance of the sum of N over the sites."""
        if self.model.independent_sites:
            return np.nansum(self._collect(values, 2, _moments)[1], 0)
        with jax.enable_x64(True):
            return np.sum([_total_variance(b.likelihood, eta, b.sites >= 0) for b, eta in self._each(values)], 0)

    def quantiles(self, values: Values, tail: float) -> np.ndarray:
        """The modes, and the lower and upper limits that leave out at most `tail` each."""

        def summarise(likelihood: Likelihood, eta: Eta) -> list[np.ndarray]:
            n, mass, width = likelihood.distribution(eta)
            below = mass.cumsum(-1)

            def at(table: np.ndarray | float, place: np.ndarray) -> np.ndarray:
                return np.take_along_axis(np.broadcast_to(table, n.shape), place[..., None], -1)[..., 0]

            def quantile(share: float) -> np.ndarray:
                # A value that stands for several whole numbers spreads its probability evenly over them.
                place = (below[..., :-1] < share).sum(-1)
                within = np.clip((at(below, place) - share) / np.maximum(at(mass, place), 1e-300), 0, 1)
                return np.round(at(n, place) + (at(width, place) - 1) * (0.5 - within))

            return [at(n, (mass / width).argmax(-1)), quantile(tail), quantile(1 - tail)]

        return self._collect(values, 3, summarise)

    def draw(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """One joint draw of every N."""
        return self._collect(values, 1, lambda likelihood, eta: likelihood.draw(eta, rng)[None])[0]


@quick_jit
def _moments(likelihood: Likelihood, eta: Eta) -> Array:
    return jnp.stack(likelihood.moments(eta))


@quick_jit
def _missed(likelihood: Likelihood, eta: Eta, real: Array) -> Array:
    return jax.grad(lambda probe: jnp.where(real, likelihood(eta, probe), 0).sum())(jnp.zeros(real.shape))


@quick_jit
def _total_variance(likelihood: Likelihood, eta: Eta, real: Array) -> Array:
    return likelihood.total_variance(eta, real)
