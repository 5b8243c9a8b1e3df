"""The log-likelihood given the random effects, and its derivatives by each cluster's copies of them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from nmix_jax.inference.effects.copies import EffectCopies
from nmix_jax.inference.objective.inputs import Inputs, Lookup, block_inputs
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.blocks import Block
from nmix_jax.models.compiling import search_jit


class ClusterDerivatives(NamedTuple):
    """By cluster: the log-likelihood, and its gradient and Hessian by the copies. By block: the shares missed."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    missed: tuple[np.ndarray, ...]


class Gradients(NamedTuple):
    by_theta: np.ndarray
    by_effects: np.ndarray


class Conditional:
    """Evaluates blocks at θ and at effects shaped (clusters, copies)."""

    def __init__(self, problem: Problem, copies: EffectCopies, blocks: list[Block]) -> None:
        design = problem.design
        independent = problem.model.independent_sites
        self.copies = copies
        self._clusters = [block.sites if independent else np.zeros(1, int) for block in blocks]
        place_in_block = np.zeros(len(design.survey.sites), int)
        for block in blocks:
            real = np.flatnonzero(block.sites >= 0)
            place_in_block[block.sites[real]] = real * independent
        lookups = []
        for parameter, first, matrix in copies.readers:
            places = first + copies.per_cluster * place_in_block[design.site_of(parameter)]
            lookups.append(Lookup(parameter, np.where(first < 0, -1, places), matrix))
        flat = [jax.tree.flatten(inputs) for inputs in block_inputs(design, blocks, problem.coordinates, lookups)]
        self._inputs = [(tree, jax.device_put(leaves)) for leaves, tree in flat]

    def _by_cluster(self, by_block: Sequence[Array]) -> np.ndarray:
        """Blocks' results, in the order of the clusters. Padding goes to a last row, which is dropped."""
        result = np.zeros((len(self.copies.effect) + 1, *by_block[0].shape[1:]))
        for clusters, part in zip(self._clusters, by_block, strict=True):
            result[clusters] = np.asarray(part)
        return result[:-1]

    def values(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Each cluster's log-likelihood."""
        blocks = zip(self._inputs, self._clusters, strict=True)
        return self._by_cluster([_values(*inputs, theta, effects[clusters]) for inputs, clusters in blocks])

    def derivatives(self, theta: np.ndarray, effects: np.ndarray) -> ClusterDerivatives:
        blocks = zip(self._inputs, self._clusters, strict=True)
        results = [_derivatives(*inputs, theta, effects[clusters]) for inputs, clusters in blocks]
        *parts, missed = zip(*results, strict=True)
        value, gradient, hessian = map(self._by_cluster, parts)
        return ClusterDerivatives(value, gradient, hessian, tuple(map(np.asarray, missed)))

    def weighted_gradients(
        self,
        theta: np.ndarray,
        effects: np.ndarray,
        of_value: np.ndarray | float = 0.0,
        of_gradient: np.ndarray | float = 0.0,
        of_hessian: np.ndarray | float = 0.0,
    ) -> Gradients:
        """The gradients of the sum of all that `derivatives` gives, each entry times a fixed weight."""
        weights = (
            np.broadcast_to(of_value, len(effects)),
            np.broadcast_to(of_gradient, effects.shape),
            np.broadcast_to(of_hessian, (*effects.shape, effects.shape[1])),
        )
        results = []
        for inputs, clusters in zip(self._inputs, self._clusters, strict=True):
            without_padding = tuple((weight[clusters].T * (clusters >= 0)).T for weight in weights)
            results.append(_weighted_gradients(*inputs, theta, effects[clusters], without_padding))
        by_theta, by_effects = zip(*results, strict=True)
        return Gradients(np.sum([np.asarray(part) for part in by_theta], 0), self._by_cluster(by_effects))


def _loglik(inputs: Inputs, theta: Array, effects: Array, probe: Array | float = 0.0) -> Array:
    return inputs.at(inputs.eta(theta, effects.ravel()), probe).reshape(len(effects), -1).sum(1)


@functools.partial(search_jit, static_argnums=0)
def _values(tree: PyTreeDef, leaves: list[Array], theta: Array, effects: Array) -> Array:
    return _loglik(jax.tree.unflatten(tree, leaves), theta, effects)


@functools.partial(search_jit, static_argnums=0)
def _derivatives(tree: PyTreeDef, leaves: list[Array], theta: Array, effects: Array) -> tuple[Array, ...]:
    inputs = jax.tree.unflatten(tree, leaves)

    def slope(effects: Array) -> tuple[Array, tuple[Array, Array]]:
        value, back = jax.vjp(functools.partial(_loglik, inputs, theta), effects, jnp.zeros(inputs.real.shape))
        gradient, missed = back(jnp.ones_like(value))
        return gradient, (value, missed)

    gradient, hessian_times, (value, missed) = jax.linearize(slope, effects, has_aux=True)
    columns = jax.lax.map(lambda axis: hessian_times(jnp.broadcast_to(axis, effects.shape)), jnp.eye(effects.shape[1]))
    return value, gradient, columns.swapaxes(0, 1), missed


@functools.partial(search_jit, static_argnums=0)
def _weighted_gradients(
    tree: PyTreeDef, leaves: list[Array], theta: Array, effects: Array, weights: tuple[Array, ...]
) -> tuple[Array, Array]:
    inputs = jax.tree.unflatten(tree, leaves)
    of_value, of_gradient, of_hessian = weights
    copies = effects.shape[1]

    def along(given: tuple[Array, Array]) -> tuple[Array, Array]:
        """One copy's share: its column of the Hessian, its entry of the gradient, and an equal part of the value."""
        axis, column = given

        def weighted(theta: Array, effects: Array) -> Array:
            def slope(at: Array) -> tuple[Array, Array]:
                return jax.jvp(functools.partial(_loglik, inputs, theta), (at,), (jnp.broadcast_to(axis, at.shape),))

            (value, first), (_, second) = jax.jvp(slope, (effects,), (column,))
            return (of_value / copies * value + (of_gradient @ axis) * first + second).sum()

        return jax.grad(weighted, (0, 1))(theta, effects)

    by_theta, by_effects = jax.lax.map(along, (jnp.eye(copies), of_hessian.swapaxes(0, 1)))
    return by_theta.sum(0), by_effects.sum(0)
