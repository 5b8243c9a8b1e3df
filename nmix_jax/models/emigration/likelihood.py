"""The sum over the superpopulation, for observation models that need a table of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.closed.likelihood import Summed
from nmix_jax.models.emigration.available import AvailableTabulated
from nmix_jax.models.parameter import Eta


class Bounded(Summed):
    """Over superpopulations from 0 to `bound`, with a check that this is far enough.

    Attributes:
        chosen: Whether the bound is the user's own, which leaves nothing to check.
    """

    bound: int = eqx.field(static=True)
    chosen: bool = eqx.field(static=True)
    reach = 300.0
    bounded = True
    sparing = False

    @property
    def largest_n(self) -> int:
        return self.bound

    @property
    def work(self) -> float:
        assert isinstance(self.observation, AvailableTabulated)
        return 8 * self.records.units * self.observation.seasons * self.bound**2

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        n, terms = self.terms(eta)
        log_base = jax.nn.logsumexp(terms, 1)
        loglik, occupied = self.with_zeros(eta, log_base)
        if self.chosen:
            return loglik
        # Where the last term is negligible, the tail beyond it is less than `bound` times its size.
        last = jnp.exp(jnp.where(n == self.bound, terms, IMPOSSIBLE).max(1) - log_base)
        rising = terms.argmax(1) == (n == self.bound).argmax(1)  # Structural zeros would hide a mode beyond the bound.
        return loglik + probe * jax.lax.stop_gradient(jnp.minimum(self.bound * last * occupied + rising, 1))
