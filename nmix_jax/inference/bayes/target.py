"""The posterior, in coordinates z in which it is close to a standard normal."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from nmix_jax.inference.bayes.frame import Frame
from nmix_jax.inference.distributed.parts import add_over_processes
from nmix_jax.inference.distributed.processes import ProcessGroup
from nmix_jax.inference.objective.joined import JoinedLikelihood


class Target(eqx.Module):
    """`group` has the other processes, whose likelihoods are added to this one's, if there are any."""

    frame: Frame
    likelihood: JoinedLikelihood
    group: ProcessGroup | None = eqx.field(static=True)

    @property
    def alone(self) -> bool:
        """Whether a chain needs no other process or device, so that several can run at once."""
        return self.group is None and self.likelihood.mesh is None

    def placed(self) -> "Target":
        frame = self.frame if self.likelihood.mesh else jax.device_put(self.frame)
        return Target(frame, self.likelihood.placed(), self.group)

    def potential(self, z: Array) -> Array:
        """The negative log-posterior, up to a constant."""
        theta, _, effects, log_prior = self.frame(z)
        if self.group is None:
            return -log_prior - self.likelihood(theta, effects).sum()
        held = jax.lax.stop_gradient(theta)
        own = jax.value_and_grad(lambda theta: self.likelihood(theta, jnp.zeros(0)).sum())(held)
        value, gradient = add_over_processes(self.group, held, *own)
        return -log_prior - value - gradient @ (theta - held)
