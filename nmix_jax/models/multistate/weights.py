"""The probability of a season's counts at every node of the joint grid, as factors that broadcast against it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels.forward import underflow
from nmix_jax.kernels.grid_steps import log_factorials, thinning_matrix
from nmix_jax.kernels.joint_grid import SitesFirst, Sizes, exchange, sites_to_front
from nmix_jax.kernels.special import IMPOSSIBLE, softplus
from nmix_jax.models.multistate.tally import Tally
from nmix_jax.models.parameter import Eta

ByState = list[Float[Array, "sites seasons _nodes"]]


def log_ways(tally: Tally[np.ndarray], sizes: Sizes) -> tuple[np.ndarray, ...]:
    """For each category, log Π C(n, count) over a season's visits as (sites, seasons, n). It is free of parameters."""
    if tally.mistakes:
        return ()
    tables = []
    for count, members in zip(np.moveaxis(tally.count, -1, 0), tally.membership.T, strict=True):
        n = np.arange(members @ (np.array(sizes) - 1) + 1)
        seen = np.arange(int(count.max()) + 1)[:, None]
        table = log_factorials(max(len(n), len(seen)))
        choose = np.where(n >= seen, table[n] - table[seen] - table[np.abs(n - seen)], IMPOSSIBLE)
        tables.append(choose[count.astype(int)].sum(2))
    return tuple(tables)


def category_factors(
    tally: Tally[Array], ways: tuple[Array | np.ndarray, ...], eta: Eta, log_weights: ByState, order: tuple[int, ...]
) -> tuple[list[Array], Float[Array, " sites"]]:
    """A factor for each category, with axes of sites and seasons first, and the log of what was scaled out.

    The factors include each state's own `log_weights`. With mistakes they are all that the factors hold.
    """
    logit_p = eta["detection"]
    axes = tuple(range(2, 2 + len(order)))
    log_miss = -(softplus(logit_p) * tally.made).sum(2)
    factors = []
    log_scale = (tally.count * logit_p).sum((1, 2, 3)) * (not tally.mistakes)
    for category, members in enumerate(tally.membership.T):
        terms = jnp.zeros((), logit_p.dtype)
        total = np.zeros((), int)
        for state in np.flatnonzero(members):
            own = log_weights[state]
            shape = [-1 if other == state else 1 for other in order]
            n = np.arange(own.shape[-1])
            if not tally.mistakes:
                own = own + log_miss[..., category, None] * n
            terms = terms + own.reshape(*own.shape[:2], *shape)
            total = total + n.reshape(shape)
        if not tally.mistakes:
            table = jnp.asarray(ways[category])
            terms += table[..., total] if members.sum() > 1 else table[..., : total.size].reshape(terms.shape)
        top = jax.lax.stop_gradient(terms.max(axes, keepdims=True))
        factors.append(jnp.exp(terms - top))
        log_scale += top.sum((1, *axes))
    return factors, log_scale


@functools.partial(jax.checkpoint, prevent_cse=False)
def weigh_by(message: SitesFirst, factors: list[Array], probe: Array) -> tuple[SitesFirst, Float[Array, " sites"]]:
    """The message, scaled to sum to 1, times the factors; and the log of its sum.

    The sum is a constant to differentiation, and `probe` measures underflow, as in `forward.weigh`.
    """
    axes = tuple(range(1, message.ndim))
    scale = jnp.maximum(jax.lax.stop_gradient(message).sum(axes, keepdims=True), jnp.finfo(message.dtype).tiny)
    weights = functools.reduce(jnp.multiply, factors, 1 / scale)
    return message * weights + underflow(message) / scale * probe.reshape(scale.shape), jnp.log(scale).ravel()


def weigh_mistaken(
    message: SitesFirst,
    count: Float[Array, "sites visits states"],
    made: Bool[Array, "sites visits states"],
    logit_p: Float[Array, "sites visits states"],
    mistakes: Float[Array, "#sites n rest rest"],
    probe: Array,
) -> tuple[SitesFirst, Float[Array, " sites"]]:
    """Weigh by each visit's P(counts | N) = Σ_d Π Binomial(d_i; N_i, p_i) · P(d animals are labelled as the counts).

    Labelling is an exchange between states, with `mistakes` as its matrices. A visit costs as much as a step.
    """
    sizes = message.shape[1:]

    def visit(message: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        count, made, logit_p = given
        counted = (np.indices(sizes)[..., None] == count.T.reshape(len(sizes), *[1] * len(sizes), -1)).all(0)
        by_found = exchange(jnp.asarray(counted, message.dtype), mistakes.mT)
        finding = [thinning_matrix(logit_p[:, i], size, size).mT for i, size in enumerate(sizes)]
        weights = jnp.where(made.reshape(-1, *[1] * len(sizes)), sites_to_front(by_found, finding), 1)
        return weigh_by(message, [weights], probe)

    message, log_scales = jax.lax.scan(visit, message, (count.swapaxes(0, 1), made[..., 0].T, logit_p.swapaxes(0, 1)))
    return message, log_scales.sum(0)
