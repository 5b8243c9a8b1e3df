"""The Kalman filter and smoother for every site's N at once, with their full covariance.

    x_1 ~ Normal(0, diag q_1)      x_(t+1) = M_t x_t + Normal(0, diag q_(t+1))
    z_t = x_t + Normal(0, diag v_t), at the sites that were counted
    M_t = diag(stay_t) + diag(gain_t) · A · diag(source_t)

Everything costs O(sites³) time for each season. The seasons × sites covariance of all z is never formed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

Series = Float[Array, "seasons sites"]
Square = Float[Array, "sites sites"]
State = tuple[Float[Array, " sites"], Square]

_KEPT = 2**21  # With more sites² × seasons, derivatives store each season's inverse and recompute the rest.


class System(NamedTuple):
    """The model above, or one season of it. `added` is q, `seen` is z and `noise` is v."""

    added: Series
    stay: Series
    gain: Series
    source: Series
    counted: Bool[Array, "seasons sites"]
    seen: Series
    noise: Series


@jax.custom_jvp
def _invert(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverse and log-determinant. Their derivatives take two products; those of the factorisation, many."""
    lower = jnp.linalg.cholesky(matrix)
    inverse = cho_solve((lower, True), jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.log(jnp.diag(lower)).sum()


@_invert.defjvp
def _invert_slope(at: tuple[Square], along: tuple[Square]) -> tuple[tuple[Square, Array], tuple[Square, Array]]:
    inverse, log_determinant = (checkpoint_name(x, "inverse") for x in _invert(*at))
    return (inverse, log_determinant), (-inverse @ along[0] @ inverse, (inverse * along[0]).sum())


def _move(links: Square, now: System, columns: Float[Array, "sites columns"]) -> Float[Array, "sites columns"]:
    """M · columns."""
    return now.stay[:, None] * columns + now.gain[:, None] * (links @ (now.source[:, None] * columns))


def _season(links: Square, complete: bool, carried: State, now: System) -> tuple[State, tuple[Array, ...]]:
    """What is carried on; and the sites' log-densities, x's predicted mean and covariance, and z's precision."""
    mean, covariance = carried[0], carried[1] + jnp.diag(now.added)
    both = now.counted[:, None] & now.counted
    marginal = jnp.where(both, covariance, 0) + jnp.diag(jnp.where(now.counted, now.noise, 1))
    inverse, log_determinant = _invert(marginal)
    precision, surprise = jnp.where(both, inverse, 0), now.seen - mean
    pull, own = precision @ surprise, jnp.log(jnp.diag(marginal))
    shared = (log_determinant - own.sum()) / jnp.maximum(now.counted.sum(), 1)
    log_density = jnp.where(now.counted, -0.5 * (surprise * pull + own + shared + jnp.log(2 * jnp.pi)), 0)
    if complete:
        updated = jnp.diag(now.noise) - now.noise[:, None] * precision * now.noise
    else:
        updated = covariance - covariance @ precision @ covariance
    following = _move(links, now, (mean + covariance @ pull)[:, None])[:, 0]
    return (following, _move(links, now, _move(links, now, updated).T)), (log_density, mean, covariance, precision)


def _nothing(links: Square) -> State:
    return jnp.zeros_like(links[0]), jnp.zeros_like(links)


def log_density(links: Square, system: System, complete: bool) -> Series:
    """Terms that add up to log p(z). `complete` promises that every site was counted in every season.

    Each counted site gets its own variance's term, its row of the quadratic form, and an equal part of what the
    correlations add to the log-determinant. Memory: O(sites²) for each season in a derivative.
    """

    def season(carried: State, now: System) -> tuple[State, Array]:
        following, (terms, *_) = _season(links, complete, carried, now)
        return following, terms

    frugal = jax.checkpoint(season, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("inverse"))
    return jax.lax.scan(frugal if links.size * len(system.added) > _KEPT else season, _nothing(links), system)[1]


def smooth(links: Square, system: System) -> tuple[Series, Float[Array, "seasons sites sites"]]:
    """The mean of x and each season's covariance, given all z.

    This is the backward recursion of Durbin and Koopman, which inverts nothing further.
    """
    predicted = jax.lax.scan(lambda state, now: _season(links, False, state, now), _nothing(links), system)[1][1:]
    identity = jnp.eye(len(links), dtype=links.dtype)

    def season(later: State, given: Any) -> tuple[State, State]:
        now, mean, covariance, precision = given
        passed = _move(links, now, identity - covariance @ precision)
        pull = precision @ (now.seen - mean) + later[0] @ passed
        information = precision + passed.T @ later[1] @ passed
        return (pull, information), (mean + covariance @ pull, covariance - covariance @ information @ covariance)

    return jax.lax.scan(season, _nothing(links), (system, *predicted), reverse=True)[1]


def draw(links: Square, system: System, normals: Float[Array, "2 seasons sites"]) -> Series:
    """One draw of x given all z: a draw from the model, corrected by the smoothed mean of what it misses z by."""

    def season(carried: Array, given: tuple[System, Array]) -> tuple[Array, Array]:
        now, normal = given
        x = carried + jnp.sqrt(now.added) * normal
        return _move(links, now, x[:, None])[:, 0], x

    free = jax.lax.scan(season, _nothing(links)[0], (system, normals[0]))[1]
    return free + smooth(links, system._replace(seen=system.seen - free - jnp.sqrt(system.noise) * normals[1]))[0]
