"""The normal distribution with the counts' exact means and covariances, by a Kalman filter over the states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.kernels.vector_kalman import Filtered, times, vector_filter, vector_smooth
from nmix_jax.models.blocks import Distribution, Likelihood, normal_table
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.multistate.processes import Flows, Process
from nmix_jax.models.multistate.tally import Tally, seasonal
from nmix_jax.models.parameter import Eta


def _scatter(total: Array, mean: Array, chances: Array) -> Array:
    """The covariance given N, averaged over N, of multinomial shares and Poisson extras with this `total` mean."""
    return total[..., None] * jnp.eye(total.shape[-1], dtype=total.dtype) - chances.mT @ (mean[..., None] * chances)


class JointGaussian(Likelihood):
    """Its cost does not depend on the size of the counts, and grows as the cube of the number of states."""

    process: Process
    tally: Tally
    reach = 1e7

    def _prior(self, eta: Eta) -> tuple[Array, Array, Array]:
        """By season: N's mean with no counts seen, and the slope and the added covariance of the step into it."""
        flows = self.process.flows({name: x[:, :-1].swapaxes(0, 1) for name, x in seasonal(eta).items()})

        def step(mean: Array, flows: Flows) -> tuple[Array, Any]:
            following = times(mean, flows.moves + flows.births) + flows.arrivals
            return following, (following, flows.moves + flows.births, _scatter(following, mean, flows.moves))

        first = jnp.exp(eta["abundance"])
        none = jnp.zeros((*first.shape, self.process.states), first.dtype)
        start, later = (first, none, _scatter(first, first, none)), jax.lax.scan(step, first, flows)[1]
        return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), start, later)

    def _filter(self, eta: Eta) -> tuple[Filtered, Array, Array, Array]:
        """The filter for N less its prior mean, that mean, the steps' slopes, and the log-likelihood."""
        eta = self.tally.shaped(eta)
        mean, slope, noise = self._prior(eta)
        chances, count, made = (x.swapaxes(0, 1) for x in (self.tally.recorded(eta), self.tally.count, self.tally.made))
        expected = times(mean[:, :, None], chances)
        # A count that was not made is a standard normal, at zero.
        error = _scatter(expected + ~made, mean[:, :, None], chances)
        columns = jnp.concatenate([chances.mT, (count - expected)[..., None]], -1)
        if self.tally.mistakes:
            scaled, log_spread = jnp.linalg.solve(error, columns), jnp.linalg.slogdet(error)[1]
        else:
            variance = jnp.diagonal(error, axis1=-2, axis2=-1)
            scaled, log_spread = columns / variance[..., None], jnp.log(variance).sum(-1)
        products = jnp.einsum("tsvka,tsvkb->tsab", columns, scaled)
        filtered, gain = vector_filter(slope, noise, products[..., :-1, :-1], products[..., :-1, -1])
        misfit = products[..., -1, -1] + log_spread.sum(-1) + made.sum((2, 3)) * jnp.log(2 * jnp.pi)
        return filtered, mean, slope, gain - misfit.sum(0) / 2

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        return self._filter(eta)[3]

    def moments(self, eta: Eta, normals: Array | None = None) -> tuple[Array, Array]:
        filtered, prior_mean, slope, _ = self._filter(eta)
        mean, covariance = vector_smooth(filtered, slope, normals)
        return (mean + prior_mean).swapaxes(0, 1), jnp.diagonal(covariance, axis1=-2, axis2=-1).swapaxes(0, 1)

    def distribution(self, eta: Eta) -> Distribution:
        mean, variance = _moments(self, eta)
        return normal_table(np.asarray(mean), np.asarray(variance))

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        normals = rng.normal(size=(*self.tally.count.shape[1::-1], self.process.states))
        return np.round(np.asarray(_moments(self, eta, normals)[0])).clip(0)


_moments = quick_jit(JointGaussian.moments)
