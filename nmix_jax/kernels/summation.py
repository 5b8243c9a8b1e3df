"""The sum over N, with no bound to choose.

A search finds, for each site, the range of N outside which the terms are negligible. If it holds at most
`NODES` whole numbers, they are summed. A wider range has smooth terms, whose sum equals their integral and
the trapezoid rule's estimate of it to within an exponentially small error. So `NODES` terms serve for any
abundance, and the cost and the compiled shapes depend on neither the counts nor the parameters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmix_jax.kernels.branching import any_in_batch
from nmix_jax.kernels.special import log_sum_exp

LogTerm = Callable[[Float[Array, "sites nodes"]], Float[Array, "sites nodes"]]

NODES = 64
_PROBES = 16
_DROP = 29.0  # Terms below e⁻²⁹ of the largest are left out: under 1e-11 of the sum.
_FARTHEST = 1e15
_FIRST_PROBES = np.append([0, 3, 15, NODES - 1], np.geomspace(400, _FARTHEST, _PROBES - 4).round())


def find_range(
    log_term: LogTerm, lowest: Float[Array, " sites"]
) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
    """Whole numbers between which lies all but 1e-10 of Σ exp(log_term(N)) over N ≥ `lowest`.

    The terms must have one mode, and `log_term` must not depend on anything being differentiated.
    Cost: 16 terms a site for each pass: one if every range is short, and otherwise about three.
    """
    fractions = jnp.linspace(0, 1, _PROBES, dtype=lowest.dtype)

    def spread_between(low: Array, high: Array) -> Array:
        """Distances from `lowest`, evenly spaced in their logarithm but never closer than 1 to each other."""
        span = jnp.log((high + 2) / (low + 2))[:, None]
        return jnp.maximum(
            (low[:, None] + 2) * jnp.exp(span * fractions) - 2, low[:, None] + jnp.arange(_PROBES)
        ).round()

    def narrow(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, probes, _ = state
        mass = log_term(lowest[:, None] + probes) + jnp.log1p(probes)
        matters = mass >= mass.max(1, keepdims=True) - _DROP
        inner_low = jnp.where(matters, probes, jnp.inf).min(1, keepdims=True)
        inner_high = jnp.where(matters, probes, -jnp.inf).max(1, keepdims=True)
        new_low = jnp.where(probes < inner_low, probes, low[:, None]).max(1)
        new_high = jnp.where(probes > inner_high, probes, high[:, None]).min(1)
        shrank = jnp.log((new_high + 2) / (new_low + 2)) < 0.9 * jnp.log((high + 2) / (low + 2))
        shrank |= new_high - new_low < 0.6 * (high - low)
        unfinished = jnp.any(shrank & (new_high - new_low >= NODES))
        return new_low, new_high, spread_between(new_low, new_high), unfinished

    zeros = jnp.zeros_like(lowest)
    start = (zeros, zeros + _FARTHEST, zeros[:, None] + _FIRST_PROBES.astype(lowest.dtype), jnp.array(True))
    low, high, _, _ = jax.lax.while_loop(lambda state: state[3], narrow, start)
    return lowest + low, lowest + high


def place_nodes(
    lowest: Float[Array, " sites"], low: Float[Array, " sites"], high: Float[Array, " sites"]
) -> tuple[Float[Array, "sites nodes"], Float[Array, "sites nodes"]]:
    """Values of N and log-weights whose weighted sum of terms equals the sum from `low` to `high`. Cost: O(NODES)."""
    k = jnp.arange(NODES, dtype=lowest.dtype)
    last = NODES - 1
    lowest, low, high = lowest[:, None], low[:, None], high[:, None]

    # When the terms matter right down to `lowest`, take unit steps there, so that the Euler-Maclaurin end
    # corrections are those of the true sum, and lengthen the steps smoothly after about ten of them.
    excess = jnp.maximum(high - lowest - last, 0)
    rate = jnp.log(jnp.maximum(excess / 3, 8)) / (last - 12)
    brake = 30 * jnp.exp(-k / 3)
    stretch = excess * jnp.exp(rate * (k - last) - brake)
    from_edge = lowest + k + stretch
    edge_step = 1 + stretch * (rate + brake / 3)

    # When both ends are negligible, space the nodes evenly in the logarithm.
    pace = jnp.log1p((high - low) / (low - lowest + 1)) / last
    inside = low + (low - lowest + 1) * jnp.expm1(pace * k)
    inside_step = pace * (inside - lowest + 1)

    short = high - low <= last
    touches = low - lowest < 4
    nodes = jnp.where(short, low + k, jnp.where(touches, from_edge, inside))
    return nodes, jnp.log(jnp.where(short, 1, jnp.where(touches, edge_step, inside_step)))


def log_sum(log_term: LogTerm, lowest: Float[Array | np.ndarray, " sites"]) -> Float[Array, " sites"]:
    """log Σ exp(log_term(N)) over every whole N ≥ `lowest`, for each site.

    Args:
        log_term: Maps real values of N, shaped (sites, any), to the logs of their terms.
        lowest: The smallest N that each site's counts allow.

    Cost: `NODES` differentiated terms a site, and about as many plain ones to place them.
    """
    nodes, log_weights = quadrature(log_term, jnp.asarray(lowest) * 1.0)
    return log_sum_exp(log_term(nodes) + log_weights)


def quadrature(
    log_term: LogTerm, lowest: Float[Array, " sites"]
) -> tuple[Float[Array, "sites nodes"], Float[Array, "sites nodes"]]:
    """The nodes and log-weights that `log_sum` uses. They are constants to automatic differentiation."""
    low, high = find_range(lambda n: jax.lax.stop_gradient(log_term(n)), lowest)
    return place_nodes(lowest, low, high)


def accumulate(first: Float[Array, "sites 1"], steps: Float[Array, "sites steps"]) -> Float[Array, "sites steps+1"]:
    """`first`, and its running sum with `steps`. A product with a triangle of ones is a CPU's quickest way."""
    triangle = np.triu(np.ones((steps.shape[1], steps.shape[1] + 1), steps.dtype), 1)
    return first + jnp.matmul(steps, triangle, precision="highest")


def falls_short(terms: Float[Array, "sites nodes"]) -> Bool[Array, ""]:
    """Whether, at any site, these logs of the first terms leave out more than `find_range` would."""
    mass = jax.lax.stop_gradient(terms) + np.log1p(np.arange(terms.shape[1], dtype=terms.dtype))
    return any_in_batch(~(mass[:, -1] < mass.max(1) - _DROP))
