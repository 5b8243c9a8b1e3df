"""Transitions on the grid N = 0..K − 1, in probabilities, when survival ω and mean gains μ may depend on N.

Rates are shaped (..., K), with a value for each N that the step starts from. K is a multiple of 8.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from nmix_jax.kernels.special import softplus

PerRow = Float[Array, "*batch rows"]
Matrix = Float[Array, "*batch rows nodes"]

_CHUNK = 8
_DEGENERATE = 600.0  # A link-scale rate beyond this has been fixed at its limit.


def log_factorials(size: int) -> Float[np.ndarray, " size"]:
    """log 0!, log 1!, ... as constants."""
    return np.array([math.lgamma(n + 1) for n in range(size)])


def survivors(logit_survival: PerRow, size: int) -> Matrix:
    """Binomial(s; a, ω_a) at [a, s]. Cost: O(K²)."""
    a, s = jnp.arange(logit_survival.shape[-1])[:, None], jnp.arange(size)
    table = jnp.asarray(log_factorials(size), logit_survival.dtype)
    deaths = jnp.maximum(a - s, 0)
    log_live, log_die = -softplus(-logit_survival)[..., None], -softplus(logit_survival)[..., None]
    return jnp.exp(jnp.where(s <= a, table[a] - table[s] - table[deaths] + s * log_live + deaths * log_die, -jnp.inf))


def gains(log_mean: PerRow, size: int) -> Matrix:
    """Poisson(g; μ_a) at [a, g]. Cost: O(K²)."""
    table = jnp.asarray(log_factorials(size), log_mean.dtype)
    return jnp.exp(jnp.arange(size) * log_mean[..., None] - jnp.exp(log_mean)[..., None] - table)


def staircase(rows: Matrix, shift: int) -> Matrix:
    """Row i moved right by i · `shift` places, keeping its length. Cost: one copy, with no gather."""
    *batch, count, size = rows.shape
    width = size + count * shift
    flat = jnp.pad(rows, [*[(0, 0)] * (rows.ndim - 1), (0, width - size)]).reshape(*batch, count * width)
    return flat[..., : count * (width - shift)].reshape(*batch, count, width - shift)[..., :size]


def convolve(p: Matrix, q: Matrix) -> Matrix:
    """The distribution of the sum of two counts, along the last axis, cut at the same length.

    Every term is positive, so tiny probabilities keep their relative accuracy, which an FFT would lose.
    Cost: K² multiply-adds in a matrix product, and K²/8 memory.
    """
    shifted = staircase(jnp.broadcast_to(q[..., None, :], (*q.shape[:-1], _CHUNK, q.shape[-1])), 1)
    return staircase(p.reshape(*p.shape[:-1], -1, _CHUNK) @ shifted, _CHUNK).sum(-2)


def transition_matrix(logit_survival: PerRow | None, log_gains: PerRow, size: int) -> Matrix:
    """P(a → b) for b = Binomial(a, ω_a) + Poisson(μ_a). Cost: O(K³), or O(K²) with no survivors."""
    arrivals = gains(log_gains, size)
    return arrivals if logit_survival is None else convolve(survivors(logit_survival, size), arrivals)


def propagate(message: PerRow, logit_survival: PerRow | None, log_gains: PerRow) -> PerRow:
    """`message` times each site's own transition matrix, which is never formed. Cost: as `transition_matrix`."""
    size = message.shape[-1]
    if logit_survival is None:
        return (message[..., None] * gains(log_gains, size)).sum(-2)
    joint = (message[..., None] * survivors(logit_survival, size)).swapaxes(-1, -2) @ gains(log_gains, size)
    return staircase(joint, 1).sum(-2)


def normal_transition_matrix(logit_survival: PerRow, log_gains: PerRow, size: int, rows: int) -> Matrix:
    """The approximation of Parker and others to `transition_matrix` (their equation 5).

    It is exact where it would otherwise fail (a = 0, ω = 0, ω = 1 or μ = 0), and where it errs most, which is the
    triangle 2a < min(b − μ/4, 7μ/4 − b). That has a < 3μ/8, which `rows` must cover.
    Cost: O(K² · rows).
    """
    a, b = jnp.arange(size)[:, None], jnp.arange(size)
    all_live, all_die = (sign * logit_survival[..., None] > _DEGENERATE for sign in (1, -1))
    none_arrive = log_gains[..., None] < -_DEGENERATE
    logit = jnp.where(all_live | all_die, 0, logit_survival[..., None])
    mean_gains = jnp.exp(jnp.where(none_arrive, 0, log_gains[..., None]))
    mean = jnp.maximum(a, 1) * jnp.exp(-softplus(-logit))
    variance = mean * jnp.exp(-softplus(logit))
    total = variance + mean_gains
    centre = (mean * mean_gains + (b - mean_gains) * variance) / total
    sd = jnp.sqrt(variance * mean_gains / total)
    upper, lower = (jnp.minimum(a, b) - centre + 0.5) / sd, (0.5 - centre) / sd
    side = jnp.where(lower > 0, -1, 1)  # Subtract the smaller tails.
    density = jnp.exp(-0.5 * (mean + mean_gains - b) ** 2 / total) / jnp.sqrt(2 * jnp.pi * total)
    approximate = density * side * (ndtr(side * upper) - ndtr(side * lower))

    exact = transition_matrix(logit_survival[..., :rows], log_gains[..., :rows], size)
    exact = jnp.pad(exact, [*[(0, 0)] * (exact.ndim - 2), (0, size - rows), (0, 0)])
    triangle = (a < rows) & ((a == 0) | ((2 * a < b - 0.25 * mean_gains) & (2 * a < 1.75 * mean_gains - b)))
    arrivals = gains(log_gains, size)
    cases = [none_arrive, all_die, all_live, triangle]
    return jnp.select(cases, [survivors(logit_survival, size), arrivals, staircase(arrivals, 1), exact], approximate)
