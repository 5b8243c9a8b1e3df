"""Transitions on the grid N = 0..K − 1, in probabilities, when survival ω and mean gains μ may depend on N.

Rates are shaped (..., K), with a value for each N that the step starts from. K is a multiple of 8.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from nmix_jax.kernels.convolution import add_counts
from nmix_jax.kernels.special import softplus

PerRow = Float[Array, "*batch rows"]
Matrix = Float[Array, "*batch rows nodes"]

_DEGENERATE = 600.0  # A link-scale rate beyond this has been fixed at its limit.


def log_factorials(size: int) -> Float[np.ndarray, " size"]:
    """log 0!, log 1!, ... as constants."""
    return np.array([math.lgamma(n + 1) for n in range(size)])


def survivors(logit_survival: PerRow, size: int, fewer: int = 0) -> Matrix:
    """Binomial(s; a, ω_a) at [a, s], or the same with `fewer` animals than a at risk. Cost: O(K²)."""
    a = jnp.maximum(jnp.arange(logit_survival.shape[-1]) - fewer, 0)[:, None]
    s = jnp.arange(size)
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


def thinning_matrix(logit: Float[Array, "*batch"], before: int, after: int) -> Float[Array, "*batch before after"]:
    """Binomial(b; a, ω) at [a, b]. Cost: O(1) an entry."""
    kept = survivors(jnp.broadcast_to(logit[..., None], (*logit.shape, before)), max(before, after))
    return kept[..., :after]


def arrival_matrix(log_mean: Float[Array, "*batch"], size: int) -> Float[Array, "*batch size size"]:
    """Poisson(b − a; γ) at [a, b]. Cost: O(1) an entry."""
    return staircase(jnp.broadcast_to(gains(log_mean[..., None], size), (*log_mean.shape, size, size)), 1)


def transition_matrix(logit_survival: PerRow | None, log_gains: PerRow, size: int) -> Matrix:
    """P(a → b) for b = Binomial(a, ω_a) + Poisson(μ_a).

    Cost: O(K³), or O(K²) with no survivors. Each derivative adds only O(K²).
    """
    if logit_survival is None:
        return gains(log_gains, size)
    return _survivors_and_gains(*jnp.broadcast_arrays(logit_survival, log_gains), size, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _survivors_and_gains(logit_survival: PerRow, log_gains: PerRow, size: int, fewer: int) -> Matrix:
    return add_counts(survivors(logit_survival, size, fewer), gains(log_gains, size))


@_survivors_and_gains.defjvp
def _transition_derivative(
    size: int, fewer: int, rates: tuple[PerRow, PerRow], changes: tuple[PerRow, PerRow]
) -> tuple[Matrix, Matrix]:
    """Both derivatives are differences between neighbouring columns.

    With U the matrix for one animal fewer, and U⁺(b) = U(b − 1): T = (1 − ω)U + ωU⁺, ∂T/∂ω = a(U⁺ − U), and
    ∂T/∂μ = T⁺ − T.
    """
    logit_survival, log_gains = (x[..., None] for x in rates)
    survival_change, gains_change = (x[..., None] for x in changes)
    at_risk = np.maximum(np.arange(logit_survival.shape[-2]) - fewer, 0).astype(logit_survival.dtype)[:, None]
    lives = jnp.where(at_risk > 0, jax.nn.sigmoid(logit_survival), 0)
    dies = jnp.where(at_risk > 0, jax.nn.sigmoid(-logit_survival), 1)
    others = _survivors_and_gains(*rates, size, fewer + 1)
    matrix = dies * others + lives * _one_more(others)
    by_survival = at_risk * lives * dies * (_one_more(others) - others)
    by_gains = jnp.exp(log_gains) * (_one_more(matrix) - matrix)
    return matrix, by_survival * survival_change + by_gains * gains_change


def _one_more(matrix: Matrix) -> Matrix:
    """The distributions of one more than each row's count."""
    return jnp.pad(matrix[..., :-1], [*[(0, 0)] * (matrix.ndim - 1), (1, 0)])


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
