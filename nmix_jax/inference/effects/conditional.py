"""The log-likelihood given the random effects, and its derivatives by each cluster's copies of them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.inference.effects.copies import EffectCopies
from nmix_jax.inference.objective.inputs import Inputs, Lookup, block_inputs
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.blocks import Block
from nmix_jax.models.compiling import search_jit


class ClusterDerivatives(NamedTuple):
    """By cluster: the log-likelihood, and its gradient and Hessian by the slots. By block: the shares missed."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    missed: tuple[np.ndarray, ...]


class Conditional:
    """Evaluates blocks at θ and at effects shaped (clusters, slots)."""

    def __init__(self, problem: Problem, slots: EffectCopies, blocks: list[Block]) -> None:
        design, self.blocks, self._shape = problem.design, blocks, slots.effect.shape
        independent = problem.model.independent_sites
        self._clusters = [block.sites if independent else np.zeros(1, int) for block in blocks]
        position = np.zeros(len(design.survey.sites), int)
        for block in blocks:
            real = np.flatnonzero(block.sites >= 0)
            position[block.sites[real]] = real * independent
        lookups = []
        for name, term in design.effects.items():
            parameter, first = term.grouping.parameter, slots.first[name]
            places = first + self._shape[1] * position[design.site_of(parameter)]
            lookups.append(Lookup(parameter, np.where(first < 0, -1, places), term.matrix))
        flat = [jax.tree.flatten(inputs) for inputs in block_inputs(design, blocks, problem.coordinates, lookups)]
        self._arguments = [(shape, jax.device_put(leaves)) for leaves, shape in flat]

    def _spread(self, parts: list[np.ndarray]) -> np.ndarray:
        """Blocks' results, in the order of the clusters."""
        whole = np.zeros((self._shape[0] + 1, *parts[0].shape[1:]))
        for clusters, part in zip(self._clusters, parts, strict=True):
            whole[clusters] = part
        return whole[:-1]

    def values(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Each cluster's log-likelihood."""
        pending = [_values(*x, theta, effects[c]) for x, c in zip(self._arguments, self._clusters, strict=True)]
        return self._spread([np.asarray(x) for x in pending])

    def local(self, theta: np.ndarray, effects: np.ndarray) -> ClusterDerivatives:
        pending = [_local(*x, theta, effects[c]) for x, c in zip(self._arguments, self._clusters, strict=True)]
        *parts, missed = ([np.asarray(x) for x in results] for results in zip(*pending, strict=True))
        value, gradient, hessian = map(self._spread, parts)
        return ClusterDerivatives(value, gradient, hessian, tuple(missed))

    def pull(self, theta: np.ndarray, effects: np.ndarray, *weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by θ and by the effects of the weighted sum of `local`'s value, gradient and Hessian."""
        pending = [
            _pull(*x, theta, effects[c], tuple((w[c].T * (c >= 0)).T for w in weights))
            for x, c in zip(self._arguments, self._clusters, strict=True)
        ]
        return np.sum([np.asarray(by_theta) for by_theta, _ in pending], 0), self._spread(
            [np.asarray(x) for _, x in pending]
        )


def _by_cluster(inputs: Inputs, theta: Array, effects: Array, probe: Array | float = 0.0) -> Array:
    return inputs.at(inputs.eta(theta, effects.ravel()), probe).reshape(len(effects), -1).sum(1)


@functools.partial(search_jit, static_argnums=0)
def _values(shape: jax.tree_util.PyTreeDef, leaves: list[Array], theta: Array, effects: Array) -> Array:
    return _by_cluster(jax.tree.unflatten(shape, leaves), theta, effects)


@functools.partial(search_jit, static_argnums=0)
def _local(shape: jax.tree_util.PyTreeDef, leaves: list[Array], theta: Array, effects: Array) -> tuple[Array, ...]:
    inputs = jax.tree.unflatten(shape, leaves)

    def slope(effects: Array) -> tuple[Array, tuple[Array, Array]]:
        value, back = jax.vjp(lambda *at: _by_cluster(inputs, theta, *at), effects, jnp.zeros(inputs.real.shape))
        gradient, missed = back(jnp.ones_like(value))
        return gradient, (value, missed)

    gradient, bend, (value, missed) = jax.linearize(slope, effects, has_aux=True)
    columns = jax.lax.map(lambda axis: bend(jnp.broadcast_to(axis, effects.shape)), jnp.eye(effects.shape[1]))
    return value, gradient, columns.swapaxes(0, 1), missed


@functools.partial(search_jit, static_argnums=0)
def _pull(
    shape: jax.tree_util.PyTreeDef, leaves: list[Array], theta: Array, effects: Array, weights: tuple[Array, ...]
) -> tuple[Array, Array]:
    inputs, (of_value, of_gradient, of_hessian) = jax.tree.unflatten(shape, leaves), weights
    slots = effects.shape[1]

    def along(given: tuple[Array, Array]) -> tuple[Array, Array]:
        """One slot's share: a column of the Hessian, and an equal part of the rest."""
        axis, column = given

        def weighted(theta: Array, effects: Array) -> Array:
            def slope(at: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda e: _by_cluster(inputs, theta, e), (at,), (jnp.broadcast_to(axis, at.shape),))

            (value, first), (_, second) = jax.jvp(slope, (effects,), (column,))
            return (of_value / slots * value + (of_gradient @ axis) * first + second).sum()

        return jax.grad(weighted, (0, 1))(theta, effects)

    by_theta, by_effects = jax.lax.map(along, (jnp.eye(slots), of_hessian.swapaxes(0, 1)))
    return by_theta.sum(0), by_effects.sum(0)
