"""Each site's integral over its own standard normal effects, by a trapezoid rule that follows the integrand.

The nodes are centred and scaled by the integrand's mean and covariance (Naylor and Smith 1982), not by the curvature at
a mode. The rule therefore spans both peaks of an integrand that has two, and is unharmed by one with a flat top.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nmix_jax.kernels.special import IMPOSSIBLE

LogLikelihood = Callable[[Float[Array, "nodes sites effects"]], Float[Array, "nodes sites"]]

_STRETCH = 3.0  # Beyond this many standard deviations, the nodes draw apart exponentially.
_FARTHEST = 8.0  # How much further from 0 than its centre a node may lie. The prior rules out the rest.
_NEGLIGIBLE = 1e-14
_MOST_MOVES = 30


class Rule(NamedTuple):
    """Nodes for an integrand with mean 0 and variance 1, and the side of the cell that each stands for."""

    nodes: Float[np.ndarray, "nodes effects"]
    spacing: Float[np.ndarray, "nodes effects"]

    @classmethod
    def of(cls, points: int, effects: int) -> "Rule":
        """With `points` along each axis. More points are both closer together and further out."""
        reach = 6 + 1.2 * np.log2((points - 1) / 16)
        axis, step = np.linspace(-reach, reach, points, retstep=True)
        grid = np.array(list(itertools.product(axis, repeat=effects))) / _STRETCH
        return cls(_STRETCH * np.sinh(grid), step * np.cosh(grid))


class Nodes(NamedTuple):
    """A rule placed for each site. A node that does not matter has weight 0, and lies at the one that matters most.

    Attributes:
        effects: The nodes, which are `centre` + `root` · those of the rule.
        log_weight: The rule's weight times the normal density.
        share: Each node's share of the integral.
        centre: Roughly the effects' mean.
        root: Roughly the Cholesky factor of their covariance.
    """

    effects: Float[Array, "nodes sites effects"]
    log_weight: Float[Array, "nodes sites"]
    share: Float[Array, "nodes sites"]
    centre: Float[Array, "sites effects"]
    root: Float[Array, "sites effects effects"]


class _Search(NamedTuple):
    """The nodes last tried, and where the next should go."""

    placed: Nodes
    centre: Float[Array, "sites effects"]
    root: Float[Array, "sites effects effects"]
    settled: Bool[Array, ""]
    moves: Int[Array, ""]


def place(log_likelihood: LogLikelihood, rule: Rule, sites: int) -> Nodes:
    """Nodes for ∫ exp(log_likelihood(u)) φ(u) du, which must not depend on anything being differentiated.

    Cost: one likelihood at every node for each move. There are two or three, and one more for each factor of 10 by
    which the counts narrow the prior.
    """
    effects = rule.nodes.shape[1]
    identity = jnp.eye(effects)
    log_cell = np.log(rule.spacing).sum(1) - 0.5 * effects * np.log(2 * np.pi)

    def evaluate(centre: Array, root: Array) -> Nodes:
        u = centre + (root * rule.nodes[:, None, None]).sum(-1)
        within = jnp.linalg.norm(u, axis=-1) < jnp.linalg.norm(centre, axis=-1) + _FARTHEST
        u = jnp.where(within[..., None], u, centre)
        log_volume = log_cell[:, None] + jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
        log_weight = log_volume - 0.5 * (u**2).sum(-1)
        terms = log_likelihood(u) + log_weight
        share = jax.nn.softmax(jnp.where(within & jnp.isfinite(terms), terms, IMPOSSIBLE), 0)
        return Nodes(u, log_weight, share, centre, root)

    def move(search: _Search) -> _Search:
        _, centre, root, _, moves = search
        placed = evaluate(centre, root)
        mean = placed.share.T @ rule.nodes
        gaps = rule.nodes[:, None] - mean
        covariance = jnp.einsum("ns,nsi,nsj->sij", placed.share, gaps, gaps)
        # A peak narrower than a cell is somewhere within it, and one at the rule's edge may be far beyond.
        blur = jnp.where(jnp.abs(mean) > 5, 1, (placed.share.T @ rule.spacing / 6) ** 2)
        factor = _cholesky(covariance + blur[..., None] * identity)
        settled = (jnp.abs(mean).max(1) < 0.3) & (jnp.abs(factor - identity).max((1, 2)) < 0.15)
        centre = jnp.where(settled[:, None], centre, centre + (root * mean[:, None]).sum(-1))
        root = jnp.where(settled[:, None, None], root, root @ factor)
        return _Search(placed, centre, root, settled.all(), moves + 1)

    centre = jnp.zeros((sites, effects))
    root = jnp.tile(identity, (sites, 1, 1))
    blank = jnp.zeros((len(rule.nodes), sites))
    unplaced = Nodes(blank[..., None] + centre, blank, blank, centre, root)
    start = _Search(unplaced, centre, root, jnp.array(False), jnp.array(0))
    placed = jax.lax.while_loop(lambda search: ~search.settled & (search.moves < _MOST_MOVES), move, start).placed
    matters = placed.share > _NEGLIGIBLE
    best = placed.effects[placed.share.argmax(0), jnp.arange(sites)]
    return placed._replace(
        effects=jnp.where(matters[..., None], placed.effects, best),
        log_weight=jnp.where(matters, placed.log_weight, IMPOSSIBLE),
    )


def _cholesky(covariance: Float[Array, "sites effects effects"]) -> Float[Array, "sites effects effects"]:
    return jnp.sqrt(covariance) if covariance.shape[-1] == 1 else jnp.linalg.cholesky(covariance)
