"""The sum over the superpopulation, for seasons with repeated samples."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.kernels import availability
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.closed.likelihood import Summed
from nmix_jax.models.emigration.available import Available
from nmix_jax.models.parameter import Eta


class Expanded(Summed):
    """For observation models that thin N, under which each season is a polynomial in the superpopulation."""

    observation: Available
    polynomials: availability.Polynomials

    @property
    def light(self) -> bool:
        return True

    def log_term(self, eta: Eta, n: Float[Array, "sites nodes"]) -> Float[Array, "sites nodes"]:
        add = self.observation.add_seasons
        log_weight, log_escape, log_z = self.observation.thinned(eta, self.records)
        ways = availability.log_polynomial(self.polynomials, log_z, n.repeat(self.observation.seasons, 0))
        prior = self.mixture.log_base(self.mixture.pick(eta, jnp.s_[:, None]), n)
        return prior + add(log_weight)[:, None] + n * add(log_escape)[:, None] + add(ways)


class Tabulated(Summed):
    """For any observation model: the superpopulation and the number available both run from 0 to `bound`.

    Attributes:
        check: "probe" reports what the bound leaves out. "guard" gives NaN where that matters, for callers that
            cannot ask for more room. "none" is for the user's own bound.
    """

    observation: Available
    bound: int = eqx.field(static=True)
    check: str = eqx.field(static=True)
    reach = 300.0
    bounded = True

    @property
    def largest_n(self) -> int:
        return self.bound

    def log_term(self, eta: Eta, n: Float[Array, "sites nodes"]) -> Float[Array, "sites nodes"]:
        rows = self.observation.by_season(self.records)
        lowest, grid = rows.lowest()[:, None], jnp.arange(self.bound + 1, dtype=n.dtype)
        given = self.observation.within.log_probability(eta, rows, jnp.maximum(grid, lowest))
        table = availability.log_over_available(
            jnp.where(grid >= lowest, given, IMPOSSIBLE), eta["availability"].ravel()
        )
        counts = jnp.take_along_axis(self.observation.add_seasons(table), jnp.minimum(n, self.bound).astype(int), 1)
        return self.mixture.log_base(self.mixture.pick(eta, jnp.s_[:, None]), n) + counts

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        n, terms = self._terms(eta)
        log_base = jax.nn.logsumexp(terms, 1)
        loglik, occupied = self._with_zeros(eta, log_base)
        if self.check == "none":
            return loglik
        # Where the last term is negligible, the tail beyond it is less than `bound` times its size.
        last = jnp.exp(jnp.where(n == self.bound, terms, IMPOSSIBLE).max(1) - log_base)
        counted = self.records.sum(jnp.ones_like(self.records.count)) > 0
        missed = jax.lax.stop_gradient(jnp.minimum(self.bound * last * occupied, 1))
        if self.check == "probe":
            return loglik + probe * missed
        return loglik * jnp.where((missed <= max(1e-9, 10 * float(jnp.finfo(n.dtype).eps))) | ~counted, 1, jnp.nan)
