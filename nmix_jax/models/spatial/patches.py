"""The metapopulation's likelihood: a filter that keeps one distribution of N for each patch.

A patch's own animals and its counts are treated exactly. Its immigrants are given the negative binomial distribution
with the mean and variance that its neighbours' filtered N imply, as if the patches were independent so far.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from nmix_jax.kernels.convolution import add_counts
from nmix_jax.kernels.forward import Message, forward
from nmix_jax.kernels.migration import arriving, count_moments, mixed_poisson
from nmix_jax.models.open.chain import Seasons
from nmix_jax.models.open.grid import Grid, Move
from nmix_jax.models.parameter import Eta
from nmix_jax.models.spatial.landscape import Landscape
from nmix_jax.models.spatial.movement import Movement


class Patches(Grid):
    """A grid whose step adds immigrants. Cost: O(K² · patches + links) a season, or K³ with rates of their own.

    Attributes:
        landscape: The links.
        counted: Where there are counts.
        held: Whether derivatives treat the immigrants' distributions as given, so that each patch is a chain alone.
    """

    seasons: Seasons[Movement]
    landscape: Landscape
    counted: Bool[Array | np.ndarray, "seasons sites"]
    held: bool = eqx.field(static=True, default=False)

    @property
    def work(self) -> float:
        return super().work + 3 * self.counted.size * self.size**2

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0, tilt: ArrayLike = 0.0) -> Float[Array, " sites"]:
        if self.held:
            return super().__call__(eta, probe, tilt)
        return self._by_site(eta, probe)

    def checked(self, eta: Eta, sites: int) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        """The patches depend on each other, so all fail if one does."""
        loglik, missed = super().checked(eta, sites)
        return loglik, jnp.full(sites, jnp.abs(missed).max())

    def _usable(self, eta: Eta, missed: Float[Array, " sites"]) -> Eta:
        return {name: jnp.where((jnp.abs(missed) < 1).all(), x, jax.lax.stop_gradient(x)) for name, x in eta.items()}

    def smoothed(self, eta: Eta) -> tuple[Array, Array, Array]:
        return Grid.smoothed(replace(self, held=True), eta)

    def path(self, eta: Eta, uniforms: Float[Array, "more_seasons sites"]) -> Float[Array, "sites seasons"]:
        return Grid.path(replace(self, held=True), eta, uniforms)

    def _by_site(self, eta: Eta, probe: ArrayLike) -> Float[Array, " sites"]:
        first, step, inputs, log_factor = self.chain(eta, probe, 0.0)
        last, log_factors, earlier = forward(first, step, inputs)
        by_site = jnp.where(self.counted.any(0), log_factor + log_factors + jnp.log(last.sum(-1)), 0)
        if self.seasons.bound is not None:
            return by_site
        # A patch's filtered tail reaches its neighbours before its own later counts can rule it out. Each animal in
        # it moves their log-likelihoods by about 1, in either direction, so it is charged at twice K.
        edge = (earlier[..., -1] / earlier.sum(-1)).sum(0) + last[:, -1] / last.sum(-1)
        beyond = ~self.counted[0] & (jnp.exp(eta["abundance"]) > self.size)  # Structural zeros would hide this.
        return by_site + probe * jax.lax.stop_gradient(2 * self.size * max(self.size / 16, 1) * edge + beyond)

    def matrix_move(self, eta: Eta, n: Array) -> tuple[Move, PyTree]:
        stay, own_rates = super().matrix_move(eta, n)
        landscape = self.landscape
        shares = self.landscape.shares(eta)

        def move(message: Message, given: PyTree) -> tuple[Message, float, float]:
            rates, (mean_each, variance_each) = given
            mean, variance = count_moments(jax.lax.stop_gradient(message) if self.held else message)
            emigrants = mean_each * mean, variance_each * mean + mean_each**2 * variance
            immigrants = mixed_poisson(*arriving(*emigrants, shares, landscape.source, landscape.target), self.size)
            return add_counts(stay(message, rates)[0], immigrants), 0.0, 0.0

        steps = {name: rate[:-1] for name, rate in self.seasons.rates(eta).items()}
        return move, (own_rates, self.seasons.dynamics.leaving(steps))
