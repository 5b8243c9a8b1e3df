"""Transitions between windows of N, in logarithms, and the placing of those windows.

A window is W evenly spaced values of N. When every distribution involved is smooth over the spacing h, a sum
over every h-th value, times h, equals the full sum. A count whose variance is v, if binomial or Poisson, makes
an error of at most exp(−v(1 − cos(2π/h))).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels.special import log_sum_exp, softplus
from nmix_jax.kernels.stages import Stage, Survive, log_poisson_gaps, log_poisson_rows

Window = Float[Array, "sites nodes"]

_ALIASING = 30.0  # The error allowed is exp(−this).
SIGNIFICANT = 1e-13
"""The probability of a node that a window should cover."""


def through_stage(message: Window, stage: Stage, a: Window, b: Window) -> Window:
    """log Σ_a exp(message_a) T(a → b). Cost: W² `exp`, once; each derivative is a matrix-vector product."""
    held = type(stage)(jax.lax.stop_gradient(stage.rate))
    u, v, c = (x[:, None] for x in stage.tilt(held.rate))
    tilted = message + u * (a - a[:, :1])
    fixed = jax.lax.stop_gradient(tilted)
    terms = fixed[..., None] + held.log_matrix(a, b)
    top = terms.max(1)
    total = jnp.einsum("sa,sab->sb", jnp.exp(tilted - fixed), jnp.exp(terms - top[:, None]))
    return top + jnp.log(total) + v * (b - b[:, :1]) + (u * a[:, :1] + v * b[:, :1] + c)


def through_gains(message: Window, log_gains: Window, b: Window) -> Window:
    """The same for b ~ Poisson(μ_a). Cost: W² `exp`."""
    return log_sum_exp(message[..., None] + log_poisson_rows(b, log_gains), 1)


def through_both(
    message: Window, logit_survival: Window, log_gains: Window, a: Window, s: Window, b: Window, tilt: Window
) -> Window:
    """The same for b = s + Poisson(μ_a) with s ~ Binomial(a, ω_a). `tilt` is added to the log-weight of s.

    About the rates at the middle of the window, each term is a product of functions of (a, s), (a, b) and
    (s, b), so the sum over a is a matrix product. Cost: W³ multiply-adds.
    """
    middle = a.shape[1] // 2
    logit, log_mean = (jax.lax.stop_gradient(x[:, middle : middle + 1]) for x in (logit_survival, log_gains))
    more_gains, more_survival = log_gains - log_mean, logit_survival - logit
    rows = message + a * (softplus(logit) - softplus(logit_survival)) + s[:, :1] * more_survival
    rows += (b[:, :1] - s[:, :1]) * more_gains - jnp.exp(log_gains) + jnp.exp(log_mean)
    left = Survive(logit[:, 0]).log_matrix(a, s) + rows[..., None]
    left += (more_survival - more_gains)[..., None] * (s - s[:, :1])[:, None]
    right = more_gains[..., None] * (b - b[:, :1])[:, None]
    left_top, right_top = (jax.lax.stop_gradient(x.max(1, keepdims=True)) for x in (left, right))
    product = jnp.exp(left - left_top).swapaxes(1, 2) @ jnp.exp(right - right_top)
    joint = jnp.log(product + 1e-150) + (left_top.swapaxes(1, 2) + tilt[..., None]) + right_top
    return log_sum_exp(joint + log_poisson_gaps(s, b, log_mean[:, 0]), 1)


def safe_spacing(variance: Any, xp: Any = jnp) -> Any:
    """The widest spacing of nodes at which a count with this variance is summed accurately. `xp` may be numpy."""
    half_angle = xp.arcsin(xp.sqrt(_ALIASING / xp.maximum(2 * variance, _ALIASING)))
    return xp.where(2 * variance > _ALIASING, xp.floor(xp.pi / half_angle), 1)


def centred(centre: Array, lowest: Array, spacing: Array, size: int) -> Array:
    """The first node of a window about `centre` that holds nothing below `lowest`."""
    return jnp.maximum(jnp.round(centre - spacing * (size - 1) / 2), lowest)


def describe(nodes: Array, probability: Array) -> tuple[Array, Array, Array]:
    """The mean, the variance and the middle of the significant range, along the last axis."""
    mean = (nodes * probability).sum(-1)
    significant: Bool[Array, "..."] = probability > SIGNIFICANT
    low, high = jnp.where(significant, nodes, jnp.inf).min(-1), jnp.where(significant, nodes, -jnp.inf).max(-1)
    middle = jnp.where(significant.any(-1), (low + high) / 2, nodes[..., 0])
    return mean, (probability * (nodes - mean[..., None]) ** 2).sum(-1), middle
