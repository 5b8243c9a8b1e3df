"""The multistate models' part of the Gaussian likelihood: a chain for each site, over the numbers in its states."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmix_jax.kernels.kalman import Information, Linear, Normal, StateSpace
from nmix_jax.models.gaussian.likelihood import Centred, GaussianLikelihood
from nmix_jax.models.multistate.processes import Flows, Process
from nmix_jax.models.multistate.tally import Tally, seasonal
from nmix_jax.models.parameter import Eta


class JointGaussian(GaussianLikelihood):
    """Cost: O(states³) for each site and season."""

    process: Process
    tally: Tally[Array]

    @property
    def normals_shape(self) -> tuple[int, ...]:
        sites, seasons = self.tally.count.shape[:2]
        return seasons, sites, self.process.states

    def centred(self, eta: Eta) -> Centred:
        eta = self.tally.shaped(eta)
        flows = self.process.flows({name: x.swapaxes(0, 1) for name, x in seasonal(eta).items()})

        def season(mean: Array, flows: Flows) -> tuple[Array, tuple[Array, Linear]]:
            projection = flows.moves + flows.births
            following = _shared_out(mean, projection) + flows.arrivals
            return following, (mean, Linear(projection.mT, _covariance(following, mean, flows.moves)))

        first = jnp.exp(eta["abundance"])
        expected, transitions = jax.lax.scan(season, first, flows)[1]
        initial = Normal(jnp.zeros_like(first), _diagonal(first))
        information, log_constant = self._information(eta, expected)
        system = StateSpace(initial, Information.update, information, Linear.predict, transitions)
        return Centred(system, expected, log_constant)

    def _information(
        self, eta: Eta, expected: Float[Array, "seasons sites states"]
    ) -> tuple[Information, Float[Array, "seasons sites"]]:
        """What the counts say of N − E[N], and their log-density where that is 0."""
        chances, count, made = (x.swapaxes(0, 1) for x in (self.tally.recorded(eta), self.tally.count, self.tally.made))
        mean = _shared_out(expected[:, :, None], chances)
        # A count that was not made is a standard normal, at zero.
        noise = _covariance(mean + ~made, expected[:, :, None], chances)
        # With these columns as [H, y], one product gives HᵀR⁻¹H, HᵀR⁻¹y and yᵀR⁻¹y.
        columns = jnp.concatenate([chances.mT, (count - mean)[..., None]], -1)
        if self.tally.mistakes:
            weighted = jnp.linalg.solve(noise, columns)
            log_determinant = jnp.linalg.slogdet(noise)[1]
        else:
            variance = jnp.diagonal(noise, axis1=-2, axis2=-1)
            weighted = columns / variance[..., None]
            log_determinant = jnp.log(variance).sum(-1)
        products = jnp.einsum("tsvka,tsvkb->tsab", columns, weighted)
        deviance = products[..., -1, -1] + log_determinant.sum(-1) + made.sum((2, 3)) * jnp.log(2 * jnp.pi)
        return Information(products[..., :-1, -1], products[..., :-1, :-1]), -deviance / 2


def _shared_out(mean: Array, chances: Array) -> Array:
    """The mean number that end in each j, when each animal in i does so with chances[..., i, j]."""
    return (mean[..., None] * chances).sum(-2)


def _covariance(total: Array, mean: Array, chances: Array) -> Array:
    """The covariance given N, averaged over N, of multinomial shares and Poisson extras with this `total` mean."""
    return _diagonal(total) - chances.mT @ (mean[..., None] * chances)


def _diagonal(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)
