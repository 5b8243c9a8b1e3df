"""Transitions between windows of N, in logarithms, and the placing of those windows.

A window is W evenly spaced values of N. When every distribution involved is smooth over the spacing h, a sum
over every h-th value, times h, equals the full sum. A count whose variance is v, if binomial or Poisson, makes
an error of at most exp(−v(1 − cos(2π/h))).
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmix_jax.kernels.grid_steps import staircase
from nmix_jax.kernels.special import IMPOSSIBLE, ArrayT, log_sum_exp, softplus
from nmix_jax.kernels.stages import Stage, Survive, gaps_between, log_poisson_rows, log_poisson_signed

PerNode = Float[Array, "sites nodes"]

_ALIASING = 30.0  # The error allowed is exp(−this).
SIGNIFICANT = 1e-13
"""The probability of a node that a window should cover."""
_MOST_BALANCE = 1e12


class Crossing(NamedTuple):
    """The windows of one step with survivors, and where in them the posterior is expected to lie."""

    before: PerNode
    survivors: PerNode
    after: PerNode
    likely_survivors: Float[Array, " sites"]
    likely_gains: Float[Array, " sites"]


def through_stage(message: PerNode, stage: Stage, a: PerNode, b: PerNode) -> PerNode:
    """log Σ_a exp(message_a) T(a → b). Cost: W² `exp`, once; each derivative is a matrix-vector product."""
    held = type(stage)(jax.lax.stop_gradient(stage.rate))
    u, v, c = (x[:, None] for x in stage.tilt(held.rate))
    tilted = message + u * (a - a[:, :1])
    fixed = jax.lax.stop_gradient(tilted)
    terms = fixed[..., None] + held.log_matrix(a, b)
    top = terms.max(1)
    total = jnp.einsum("sa,sab->sb", jnp.exp(tilted - fixed), jnp.exp(terms - top[:, None]))
    return top + jnp.log(total) + v * (b - b[:, :1]) + (u * a[:, :1] + v * b[:, :1] + c)


def through_gains(message: PerNode, log_gains: PerNode, b: PerNode) -> PerNode:
    """The same for b ~ Poisson(μ_a). Cost: W² `exp`."""
    return log_sum_exp(message[..., None] + log_poisson_rows(b, log_gains), 1)


def through_both(
    message: PerNode,
    logit_survival: PerNode,
    log_gains: PerNode,
    crossing: Crossing,
    tilt: Float[Array, "#sites #nodes"],
    probe: Float[Array, " sites"],
) -> PerNode:
    """The same for b = s + g, with survivors s ~ Binomial(a, ω_a) and gains g ~ Poisson(μ_a).

    Each term is a function of (a, s) times one of (a, g), so the sum over a is a matrix product, in scaled
    probabilities. Both factors are made to peak at the same a for the likely s and g, and nothing near those
    underflows. `tilt` is added to the log-weight of s, and `probe` to that of terms that come close to underflow.
    Cost: 2W³ multiply-adds.
    """
    a, s, b, likely_survivors, likely_gains = crossing
    gaps = gaps_between(s, b)
    size = a.shape[1]

    def at(values: PerNode, node: Array) -> Array:
        return jax.lax.stop_gradient(jnp.take_along_axis(values, node[:, None], 1))

    # Rates are taken relative to those at the message's mode, so that large N lose no digits.
    mode = message.argmax(1)
    logit = at(logit_survival, mode)
    log_mean = at(log_gains, mode)
    more_survival = logit_survival - logit
    log_ratio = log_gains - log_mean
    more_gains = jnp.exp(log_gains) - jnp.exp(log_mean)
    rows = message + a * (softplus(logit) - softplus(logit_survival)) - more_gains
    left = Survive(logit[:, 0]).log_matrix(a, s) + rows[..., None] + more_survival[..., None] * s[:, None]

    column = jnp.abs(s - likely_survivors[:, None]).argmin(1)
    given_likely = jnp.take_along_axis(left, column[:, None, None], 2)[..., 0] + log_ratio * likely_gains[:, None]
    mean_gains = jnp.exp(at(log_gains, given_likely.argmax(1))) + 1e-30
    excess = jnp.maximum(likely_gains[:, None], jnp.minimum(mean_gains, 1)) / mean_gains
    balance = jax.lax.stop_gradient(jnp.minimum(excess * more_gains, _MOST_BALANCE))[..., None]
    left += balance
    right = log_ratio[..., None] * jnp.maximum(gaps, 0)[:, None] - balance

    left_top, right_top = (jax.lax.stop_gradient(x.max(1, keepdims=True)) for x in (left, right))
    product = jnp.exp(left - left_top).swapaxes(1, 2) @ jnp.exp(right - right_top)
    least = float(jnp.finfo(product.dtype).tiny) ** 0.45  # Second derivatives need its inverse square.
    kept = product > least
    faint = product < least**0.7
    joint = jnp.where(kept, jnp.log(jnp.where(kept, product, 1)), IMPOSSIBLE) + probe[:, None, None] * faint
    joint += left_top.swapaxes(1, 2) + tilt[..., None] + right_top + log_poisson_signed(gaps, log_mean[:, 0])[:, None]
    return log_sum_exp(staircase(joint, 1)[..., size - 1 :], 1)


def safe_spacing(variance: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """The widest spacing of nodes at which a count with this variance is summed accurately. `xp` may be numpy."""
    half_angle = xp.arcsin(xp.sqrt(_ALIASING / xp.maximum(2 * variance, _ALIASING)))
    return xp.where(2 * variance > _ALIASING, xp.floor(xp.pi / half_angle), 1)


def centred(centre: Array, lowest: Array, spacing: Array, size: int) -> Array:
    """The first node of a window about `centre` that holds nothing below `lowest`."""
    return jnp.maximum(jnp.round(centre - spacing * (size - 1) / 2), lowest)


def describe(
    nodes: Float[Array, "*batch nodes"], probability: Float[Array, "*batch nodes"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The mean, the variance and the middle of the significant range, along the last axis. Cost: O(W)."""
    mean = (nodes * probability).sum(-1)
    significant = probability > SIGNIFICANT
    low, high = jnp.where(significant, nodes, jnp.inf).min(-1), jnp.where(significant, nodes, -jnp.inf).max(-1)
    middle = jnp.where(significant.any(-1), (low + high) / 2, nodes[..., 0])
    return mean, (probability * (nodes - mean[..., None]) ** 2).sum(-1), middle
