"""The forward algorithm and backward sampling, for any chain of messages over N. It knows nothing of models.

A message holds, for each site, a weight for each value of N: either scaled probabilities or logarithms.
A step maps one season's message to the next's, counts included, and returns the log of the factor it scaled by.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

Message = Float[Array, "sites nodes"]
Step = Callable[[Message, PyTree], tuple[Message, Float[Array, " sites"]]]


def underflow(message: Array) -> float:
    """More than any scaled probability of this precision can lose to underflow."""
    return 1e-280 if message.dtype == jnp.float64 else 1e-34


def forward(
    first: Message, step: Step, inputs: PyTree
) -> tuple[Message, Float[Array, " sites"], Float[Array, "steps sites nodes"]]:
    """The last message, the sum of the log-factors, and the message that entered each step.

    `inputs` is a tree of arrays with a leading axis of steps. Cost: one `step` for each.
    """

    def advance(message: Message, given: PyTree) -> tuple[Message, PyTree]:
        following, log_factor = step(message, given)
        return following, (log_factor, message)

    last, (log_factors, messages) = jax.lax.scan(advance, first, inputs)
    return last, log_factors.sum(0), messages


def weigh(message: Message, log_weight: Message, probe: ArrayLike = 0.0) -> tuple[Message, Float[Array, " sites"]]:
    """Scaled probabilities times exp(`log_weight`), rescaled, and the log of the factor taken out.

    The factor is a constant to differentiation, which is exact, as the message carries what it leaves out.
    `probe` is zero. The log-likelihood's derivative by it bounds the share that underflow has lost.
    Cost: one `exp` a node.
    """
    top = jax.lax.stop_gradient(log_weight.max(-1, keepdims=True))
    loss = underflow(message) * jnp.asarray(probe)[..., None]
    weighted = (message + loss) * jnp.exp(log_weight - top) + loss
    scale = jax.lax.stop_gradient(jnp.maximum(weighted.max(-1, keepdims=True), jnp.finfo(weighted.dtype).tiny))
    return weighted * (1 / scale), (top + jnp.log(scale))[..., 0]


def log_total(message: Message, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
    """The log of the sum of scaled probabilities.

    A site whose whole message has underflowed gets −inf, and says so through `probe`. It leaves no NaN in the
    derivatives by the parameters that it shares with other sites.
    """
    total = message.sum(-1)
    lost = total == 0
    return jnp.where(lost, probe * 1e30 - jnp.inf, jnp.log(jnp.where(lost, 1, total)))


def pick(weights: Message, uniform: Float[Array, " sites"]) -> Int[Array, " sites"]:
    """The node at which each site's cumulative weight passes the share `uniform`."""
    cumulative = weights.cumsum(-1)
    return (cumulative[..., :-1] <= uniform[..., None] * cumulative[..., -1:]).sum(-1)


def sample_backward(
    first: Message, step: Step, inputs: PyTree, uniforms: Float[Array, "seasons sites"], logs: bool
) -> Int[Array, "seasons sites"]:
    """The nodes of one joint draw of every season's N given all the counts. `logs` says what the messages hold.

    The probability of each earlier node, given the later one, is read off the step's derivative.
    Cost: `forward`, and the derivative of each step.
    """
    last, _, messages = forward(first, step, inputs)

    def retreat(later: Array, given: PyTree) -> tuple[Array, Array]:
        message, step_inputs, uniform = given
        _, pull_back = jax.vjp(lambda m: step(m, step_inputs)[0], message)
        (weights,) = pull_back(jax.nn.one_hot(later, message.shape[-1], dtype=message.dtype))
        earlier = pick(weights if logs else weights * message, uniform)
        return earlier, earlier

    final = pick(jax.nn.softmax(last) if logs else last, uniforms[-1])
    _, earlier = jax.lax.scan(retreat, final, (messages, inputs, uniforms[:-1]), reverse=True)
    return jnp.concatenate([earlier, final[None]])
