"""The exact likelihoods of a closed population: free of K, or as a sum over N."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.kernels import k_free, summation
from nmix_jax.kernels.special import IMPOSSIBLE, log_choose, log_sum_exp
from nmix_jax.models.blocks import Distribution, Likelihood
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.mixtures import Mixture
from nmix_jax.models.observations.base import Observation, Records, Thinning
from nmix_jax.models.parameter import Eta

_LONGEST_TABLE = 2048


class Summed(Likelihood):
    """Σ_N P(N) P(counts | N), for any observation model: over all N, or over 0..`bound`."""

    mixture: Mixture
    observation: Observation
    records: Records
    bound: int | None = eqx.field(static=True)

    def log_term(self, eta: Eta, n: Float[Array, "sites nodes"]) -> Float[Array, "sites nodes"]:
        """log P(N = n, counts), under the mixture's base."""
        prior = self.mixture.log_base(self.mixture.pick(eta, np.s_[:, None]), n)
        return prior + self.observation.log_probability(eta, self.records, n)

    def terms(self, eta: Eta) -> tuple[Float[Array, "sites nodes"], Float[Array, "sites nodes"]]:
        """Values of N, and the logs of weighted terms that add up to the likelihood under the base."""
        lowest = self.records.lowest()
        if self.bound is None:
            n, log_weight = summation.quadrature(lambda n: self.log_term(jax.lax.stop_gradient(eta), n), lowest)
        else:
            n = lowest[:, None] + jnp.arange(self.bound + 1)
            log_weight = jnp.where(n <= self.bound, 0, IMPOSSIBLE)
        return n, self.log_term(eta, n) + log_weight

    def with_zeros(
        self, eta: Eta, log_base: Float[Array, " sites"]
    ) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        """The log-likelihood with structural zeros, and the probability that a site is not one of them."""
        loglik, shares = self.mixture.with_zeros(eta, log_base, self.records.lowest() == 0)
        return loglik, shares[0]

    def support(self, eta: Eta) -> tuple[Float[Array, " sites"], Float[Array, " sites"], Float[Array, " sites"]]:
        """The least and the greatest N that matter under the base, and the base's probability given the counts."""
        lowest = self.records.lowest()
        if self.bound is None:
            low, high = summation.find_range(lambda n: self.log_term(eta, n), lowest)
        else:
            low, high = lowest, jnp.full_like(lowest, self.bound)
        return low, high, self.with_zeros(eta, self._log_base(eta))[1]

    def _log_base(self, eta: Eta) -> Float[Array, " sites"]:
        return log_sum_exp(self.terms(eta)[1])

    def _base_moments(self, eta: Eta) -> tuple[Array, Array, Array]:
        """Under the base: the log-likelihood, and the mean and variance of N given the counts."""
        n, terms = self.terms(eta)
        weights = jax.nn.softmax(terms)
        mean = (weights * n).sum(1)
        return log_sum_exp(terms), mean, (weights * (n - mean[:, None]) ** 2).sum(1)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        return self.with_zeros(eta, self._log_base(eta))[0]

    def moments(self, eta: Eta) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        log_base, mean, variance = self._base_moments(eta)
        occupied = self.with_zeros(eta, log_base)[1]
        return occupied * mean, occupied * (variance + (1 - occupied) * mean**2)

    def distribution(self, eta: Eta) -> Distribution:
        low, high, occupied = map(np.asarray, _support(self, eta))
        width = min(int((high - low).max()) // summation.NODES + 1, _LONGEST_TABLE // summation.NODES)
        k = np.arange(width * summation.NODES + 1)
        # A range too long for the table is covered by cells that widen towards its upper end.
        excess = np.maximum(high - low + 1 - k[-1], 0)[:, None]
        edges = low[:, None] + k + np.round(excess * (k / k[-1]) ** 3)
        n = np.floor((edges[:, :-1] + edges[:, 1:] - 1) / 2)
        terms = np.hstack([_log_term(self, eta, part) for part in np.hsplit(n, width)])
        terms[n > (self.bound or np.inf)] = -np.inf
        mass = np.exp(terms - terms.max(1, keepdims=True)) * np.diff(edges)
        mass *= (occupied / mass.sum(1))[:, None]
        at_zero = n[:, 0] == 0
        mass[:, 0] += (1 - occupied) * at_zero
        # A first column holds the structural zeros of any site whose range starts above 0.
        return Distribution(
            np.insert(n, 0, 0, axis=1),
            np.insert(mass, 0, (1 - occupied) * ~at_zero, axis=1),
            np.insert(np.diff(edges), 0, 1, axis=1),
        )


class Stepped(Summed):
    """The sum over N for small counts, with each term found from the one before. Wider sums are taken as usual."""

    def terms(self, eta: Eta) -> tuple[Float[Array, "sites nodes"], Float[Array, "sites nodes"]]:
        records = self.records
        n = records.lowest()[:, None] + jnp.arange(summation.NODES)
        prior_steps = self.mixture.log_step(self.mixture.pick(eta, np.s_[:, None]), n[:, :-1])
        steps = prior_steps + self.observation.log_step(eta, records, n[:, :-1])
        terms = summation.accumulate(self.log_term(eta, n[:, :1]), steps)
        # Unless it is recomputed, the branch not taken fills its share of the gradient's memory with zeros.
        wide = jax.checkpoint(lambda: Summed.terms(self, eta))
        return jax.lax.cond(summation.falls_short(terms), wide, lambda: (n, terms))


class Tallied(Summed):
    """The sum over N for observation models that thin N, in which equal counts at a site share their work.

    `tallies` has a row for each different total at each site, whose `count` is how often it occurs.
    """

    observation: Thinning
    tallies: Records

    def log_term(self, eta: Eta, n: Float[Array, "sites nodes"]) -> Float[Array, "sites nodes"]:
        tallies = self.tallies
        log_weight, log_miss = self.observation.thinning(eta, self.records)
        ways = tallies.sum(tallies.count[:, None] * log_choose(tallies.at_rows(n), tallies.total[:, None]))
        prior = self.mixture.log_base(self.mixture.pick(eta, np.s_[:, None]), n)
        return prior + ways + log_weight[:, None] + n * log_miss[:, None]


class KFree(Summed):
    """The same likelihood in closed form, for observation models that thin N."""

    observation: Thinning
    expansion: k_free.Expansion
    reach = 1e9

    @property
    def light(self) -> bool:
        return True

    def _log_base(self, eta: Eta, tilt: ArrayLike = 0.0) -> Float[Array, " sites"]:
        log_weight, log_miss = self.observation.thinning(eta, self.records)
        constant, slope, size = self.mixture.factorial_moments(eta, log_miss + tilt)
        return log_weight + constant + k_free.log_series(self.expansion, slope, size)

    def _base_moments(self, eta: Eta) -> tuple[Array, Array, Array]:
        # As a function of the tilt, the log-likelihood generates the cumulants of N given the counts.
        def slope(tilt: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: self._log_base(eta, t), (tilt,), (jnp.ones(()),))

        (log_base, mean), (_, variance) = jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))
        return log_base, mean, variance


_support = quick_jit(Summed.support)
_log_term = quick_jit(lambda likelihood, eta, n: likelihood.log_term(eta, n))
