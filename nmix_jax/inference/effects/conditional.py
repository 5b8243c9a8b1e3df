"""The log-likelihood given the random effects, and its derivatives by each cluster's copies of them.

Only the likelihood is compiled, as a function of its linear predictors η = Xθ + Zb + offset. The products with X and Z
are sparse and are taken outside, where they cost a tenth of what the same gathers and scatters do in compiled code.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from nmix_jax.data.design.covariance import split_last
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import Matrix
from nmix_jax.inference.effects.copies import EffectCopies
from nmix_jax.inference.objective.inputs import HYPERPARAMETERS
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.blocks import Block, Likelihood
from nmix_jax.models.compiling import search_jit

_MOST_TOGETHER = 16  # The copies along which a light likelihood is differentiated at once.


class ClusterDerivatives(NamedTuple):
    """By cluster: the log-likelihood, and its gradient and Hessian by the copies. By block: the shares missed."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    missed: tuple[np.ndarray, ...]


class Gradients(NamedTuple):
    by_theta: np.ndarray
    by_effects: np.ndarray


class _Flat(eqx.Module):
    """A block's likelihood, as a function of all its linear predictors laid end to end."""

    likelihood: Likelihood
    real: np.ndarray
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __call__(self, eta: Array, probe: Array | float = 0.0) -> Array:
        runs = split_last(eta, (math.prod(shape) for _, shape in self.shapes))
        named = {name: run.reshape(shape) for (name, shape), run in zip(self.shapes, runs, strict=True)}
        return jnp.where(self.real, self.likelihood(named, probe), 0)


class _Part(NamedTuple):
    """One block.

    Attributes:
        function: Its `_Flat`, as a structure and arrays on the device.
        clusters: That of each of its sites, or −1 for padding.
        copies: Which copies, of all the clusters' laid end to end, it reads.
        fixed: X.
        random: Z, for those copies.
        transposed: Xᵀ and Zᵀ, which take longer to form than to use.
        offset: The offset.
        tangents: How η moves with each of a cluster's copies, when those of every cluster move together.
    """

    function: tuple[PyTreeDef, list[Array]]
    clusters: np.ndarray
    copies: np.ndarray
    fixed: Matrix
    random: Matrix
    transposed: tuple[Matrix, Matrix]
    offset: np.ndarray
    tangents: Array

    def moved(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """η, less its offset."""
        return self.fixed @ theta + self.random @ effects.ravel()[self.copies]

    def at(self, theta: np.ndarray, effects: np.ndarray) -> tuple[PyTreeDef, list[Array], np.ndarray]:
        return *self.function, self.moved(theta, effects) + self.offset


class Conditional:
    """Evaluates blocks at θ and at effects shaped (clusters, copies). θ may end in some `hyperparameters`.

    Every block is sent off before any result is read, so that the products and the likelihood each keep a core busy.
    """

    def __init__(self, problem: Problem, copies: EffectCopies, blocks: list[Block], hyperparameters: int) -> None:
        self.copies = copies
        fixed, offset = _fixed_design(problem, hyperparameters)
        random = _random_design(problem.design, copies, len(offset))
        self._parts = []
        for block in blocks:
            units = _units(problem.design, block, hyperparameters)
            shapes = tuple((name, places.shape) for name, places in units.items())
            leaves, tree = jax.tree.flatten(_Flat(block.likelihood, block.real, shapes))
            entries = np.concatenate([places.ravel() for places in units.values()])
            read = np.unique(random[entries].indices)
            own = random[entries][:, read]
            tangents = own @ np.eye(copies.per_cluster)[read % copies.per_cluster]
            clusters = np.where(block.real, copies.cluster[block.sites], -1)
            function = tree, jax.device_put(leaves)
            x = fixed[entries]
            self._parts.append(
                _Part(function, clusters, read, x, own, (x.T, own.T), offset[entries], jax.device_put(tangents.T))
            )

    def _by_cluster(self, by_block: Sequence[Array]) -> np.ndarray:
        clusters = np.concatenate([part.clusters for part in self._parts])
        return np.bincount(clusters + 1, np.concatenate(by_block), len(self.copies.effect) + 1)[1:]

    def _by_copy(self, by_block: Sequence[Array | np.ndarray]) -> np.ndarray:
        """From derivatives by η, along the first axis, to derivatives by the copies."""
        shape = len(self.copies.effect), self.copies.per_cluster, *by_block[0].shape[1:]
        total = np.zeros((shape[0] * shape[1], *shape[2:]))
        for part, by_eta in zip(self._parts, by_block, strict=True):
            total[part.copies] += part.transposed[1] @ np.asarray(by_eta)
        return total.reshape(shape)

    def _gradients(self, by_block: Sequence[Array | np.ndarray]) -> Gradients:
        by_effects = self._by_copy(by_block)
        by_theta = [part.transposed[0] @ np.asarray(by_eta) for part, by_eta in zip(self._parts, by_block, strict=True)]
        return Gradients(np.sum(by_theta, 0), by_effects)

    def values(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Each cluster's log-likelihood."""
        return self._by_cluster([_values(*part.at(theta, effects)) for part in self._parts])

    def derivatives(self, theta: np.ndarray, effects: np.ndarray) -> ClusterDerivatives:
        count = np.int32(effects.shape[1])
        results = [
            _derivatives(*part.at(theta, effects), np.ones(len(part.clusters)), part.tangents, count)
            for part in self._parts
        ]
        value, gradient, columns, missed = zip(*results, strict=True)
        hessian = self._by_copy(columns)
        return ClusterDerivatives(self._by_cluster(value), self._by_copy(gradient), hessian, jax.device_get(missed))

    def of_values(self, theta: np.ndarray, effects: np.ndarray, weights: np.ndarray) -> Gradients:
        """The gradients of the clusters' log-likelihoods, each times its weight."""
        results = [
            _derivatives(*part.at(theta, effects), weights[part.clusters], part.tangents, np.int32(0))
            for part in self._parts
        ]
        return self._gradients([gradient for _, gradient, _, _ in results])

    def of_slope(
        self, theta: np.ndarray, effects: np.ndarray, along_theta: np.ndarray, along_effects: np.ndarray
    ) -> tuple[Gradients, Gradients]:
        """The gradients of the log-likelihood, and those of its slope along one direction."""
        results = []
        for part in self._parts:
            tangents = np.zeros(part.tangents.shape)
            tangents[0] = part.moved(along_theta, along_effects)
            results.append(_derivatives(*part.at(theta, effects), np.ones(len(part.clusters)), tangents, np.int32(1)))
        _, gradient, columns, _ = zip(*results, strict=True)
        return self._gradients(gradient), self._gradients([np.asarray(own)[:, 0] for own in columns])

    def of_hessians(self, theta: np.ndarray, effects: np.ndarray, weights: np.ndarray) -> Gradients:
        """The gradients of the sum of the clusters' Hessians, each entry times its weight."""
        rows = weights.reshape(-1, effects.shape[1])
        results = [
            _trace_gradient(*part.at(theta, effects), part.tangents, part.random @ rows[part.copies])
            for part in self._parts
        ]
        return self._gradients(results)


def _starts(design: Design) -> dict[str, int]:
    """Where each parameter's units begin, when all are laid end to end with any hyperparameters after them."""
    starts = np.cumsum([0, *(len(predictor.offset) for predictor in design.predictors.values())])
    return dict(zip([*design.predictors, HYPERPARAMETERS], starts.tolist(), strict=True))


def _units(design: Design, block: Block, hyperparameters: int) -> dict[str, np.ndarray]:
    """The position among all of those of each entry of a block's `eta`."""
    starts = _starts(design)
    units = {
        name: starts[name] + block.gather(design, name, np.arange(len(predictor.offset)))
        for name, predictor in design.predictors.items()
    }
    return units | ({HYPERPARAMETERS: starts[HYPERPARAMETERS] + np.arange(hyperparameters)} if hyperparameters else {})


def _fixed_design(problem: Problem, hyperparameters: int) -> tuple[Matrix, np.ndarray]:
    """X and the offset. Units with unknown covariates never reach the likelihood, and get a harmless 0."""
    from scipy.sparse import block_diag, csr_array

    _, design, coordinates, _ = problem
    matrices = []
    offsets = []
    for name, predictor in design.predictors.items():
        span = coordinates.spans[name]
        matrices.append(np.nan_to_num(predictor.matrix @ coordinates.basis[span, coordinates.free[name]]))
        offsets.append(np.nan_to_num(predictor.offset + predictor.matrix @ coordinates.shift[span]))
    parts = list(map(csr_array, [*matrices, np.eye(hyperparameters)]))
    return block_diag(parts, "csr"), np.concatenate([*offsets, np.zeros(hyperparameters)])


def _random_design(design: Design, copies: EffectCopies, units: int) -> Matrix:
    """Z, with a column for each copy of each cluster."""
    from scipy.sparse import csr_array

    starts = _starts(design)
    entries = []
    for parameter, first, matrix in copies.readers:
        used = np.flatnonzero(first >= 0)
        width = matrix.shape[1]
        places = first[used] + copies.per_cluster * copies.cluster[design.site_of(parameter)[used]]
        columns = (places[:, None] + np.arange(width)).ravel()
        entries.append((np.nan_to_num(matrix[used]).ravel(), (starts[parameter] + used).repeat(width), columns))
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((weights, (rows, columns)), (units, len(copies.effect) * copies.per_cluster))


def _all_at_once(loglik: _Flat, tangents: Array) -> bool:
    return loglik.likelihood.light and len(tangents) <= _MOST_TOGETHER


@functools.partial(search_jit, static_argnums=0)
def _values(tree: PyTreeDef, leaves: list[Array], eta: Array) -> Array:
    return jax.tree.unflatten(tree, leaves)(eta)


@functools.partial(search_jit, static_argnums=0)
def _derivatives(
    tree: PyTreeDef, leaves: list[Array], eta: Array, weights: Array, tangents: Array, count: Array
) -> tuple[Array, ...]:
    """The sites' values, their weighted sum's gradient, its Hessian times `count` tangents, and the shares missed."""
    loglik = jax.tree.unflatten(tree, leaves)

    def slope(eta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, back = jax.vjp(loglik, eta, jnp.zeros(weights.shape))
        gradient, missed = back(weights)
        return gradient, (value, missed)

    gradient, hessian_times, (value, missed) = jax.linearize(slope, eta, has_aux=True)
    if _all_at_once(loglik, tangents):
        return value, gradient, jax.vmap(hessian_times, out_axes=1)(tangents), missed
    columns = jax.lax.fori_loop(0, count, lambda j, done: done.at[j].set(hessian_times(tangents[j])), 0 * tangents)
    return value, gradient, columns.T, missed


@functools.partial(search_jit, static_argnums=0)
def _trace_gradient(tree: PyTreeDef, leaves: list[Array], eta: Array, tangents: Array, columns: Array) -> Array:
    """The gradient of Σ tangentᵀ H column, over the copies."""
    loglik = jax.tree.unflatten(tree, leaves)

    def curvature(eta: Array, tangent: Array, column: Array) -> Array:
        return jax.jvp(lambda at: jax.jvp(loglik, (at,), (tangent,))[1].sum(), (eta,), (column,))[1]

    if _all_at_once(loglik, tangents):
        return jax.grad(lambda at: jax.vmap(curvature, (None, 0, 1))(at, tangents, columns).sum())(eta)
    return jax.lax.map(lambda pair: jax.grad(curvature)(eta, *pair), (tangents, columns.T)).sum(0)
