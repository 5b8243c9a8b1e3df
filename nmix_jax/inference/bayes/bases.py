"""Coordinates in which to sample the effects of smooths and fields.

The counts determine some combinations of a basis's effects well, and others not at all. Standardised effects suit the
second kind, and unstandardised ones the first. So each principal axis is scaled as its own normal posterior would be,
as the hyperparameters change (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.data.design.matern import Matern

_STEP = 0.3  # In the log of the range.
_NODES = np.arange(-2, 4)
_STEEPEST = 6.0


class Roots(eqx.Module):
    """Square roots of a field's correlation matrix at evenly spaced log ranges, from `first` on.

    A factorisation at every step of a sampler would cost the cube of the knots. Interpolating among six of these costs
    their square. Beyond both ends the knots are as good as independent, or as good as all alike.
    """

    first: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, matern: Matern) -> "Roots":
        apart = matern.distances + np.diag(np.full(matern.width, np.inf))
        first = np.log(np.quantile(apart.min(1), 0.1) / 10) + _STEP * _NODES[0]
        last = np.log(30 * matern.distances.max()) + _STEP * _NODES[-1]
        roots = []
        for log_range in np.arange(first, last + _STEP, _STEP):
            variances, axes = np.linalg.eigh(matern.correlations(log_range))
            roots.append(axes * np.sqrt(np.maximum(variances, 0)) @ axes.T)
        return cls(np.array(first), np.array(roots))

    def _around(self, hyperparameters: Array) -> tuple[Array, Array]:
        """The first of the six nodes, and Lagrange's weights on them times the SD."""
        highest = len(self.table) - 1 - _NODES[-1]
        place = jnp.clip((hyperparameters[1] - self.first) / _STEP, -_NODES[0], highest)
        below = jnp.floor(place)
        apart = _NODES[:, None] - _NODES
        ratios = jnp.where(apart == 0, 1, (place - below - _NODES) / np.where(apart == 0, 1, apart))
        return below.astype(int) + _NODES[0], jnp.exp(hyperparameters[0]) * ratios.prod(1)

    def times(self, hyperparameters: Array, standard: Array) -> Array:
        start, weights = self._around(hyperparameters)
        return weights @ _products(self.table, start, standard)

    def factor(self, hyperparameters: np.ndarray) -> np.ndarray:
        start, weights = jax.device_get(self._around(jnp.asarray(hyperparameters)))
        return np.tensordot(weights, self.table[start : start + len(_NODES)], 1)


@jax.custom_vjp
def _products(table: Array, start: Array, vector: Array) -> Array:
    """Six of the symmetric matrices times a vector. Each pass reads them in place, where a slice would copy them."""
    return jnp.stack([(table[start + node] * vector).sum(1) for node in range(len(_NODES))])


def _products_back(kept: tuple[Array, Array], cotangent: Array) -> tuple[None, None, Array]:
    table, start = kept
    return None, None, sum(table[start + node] * cotangent[node] for node in range(len(_NODES))).sum(1)  # type: ignore[union-attr]


_products.defvjp(lambda table, start, vector: (_products(table, start, vector), (table, start)), _products_back)


class PartlyCentred(eqx.Module):
    """From z₂ to the bases' standardised effects, given the z₁ of the parameters.

    Along each of the `axes`, the information d that the counts hold is `information` at z₁ = 0, and its logarithm
    changes by `slopes` · z₁. The effect's SD is then 1/√(1 + d), and its mean changes as √d/(1 + d) does, about
    `mode` + `follow` · z₁.
    """

    axes: np.ndarray
    information: np.ndarray
    slopes: np.ndarray
    mode: np.ndarray
    follow: np.ndarray

    @classmethod
    def plain(cls, effects: int, parameters: int) -> "PartlyCentred":
        return cls(np.eye(effects), *(np.zeros(shape) for shape in (effects, (effects, parameters)) * 2))

    @classmethod
    def of(
        cls,
        standardised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        centre: np.ndarray,
        differences: Callable[[Callable[[np.ndarray], np.ndarray]], np.ndarray],
    ) -> "PartlyCentred":
        """From the effects' mode and information at any parameters, and a function's `differences` by z₁."""
        mode, matrix = standardised(centre)
        information, axes = np.linalg.eigh(matrix)
        information = np.maximum(information, 0)

        def along_axes(parameters: np.ndarray) -> np.ndarray:
            moved, changed = standardised(parameters)
            return np.stack([moved @ axes, np.log(np.maximum((axes * (changed @ axes)).sum(0), 1e-6))])

        follow, slopes = np.nan_to_num(differences(along_axes))
        slopes = np.clip(slopes, -_STEEPEST, _STEEPEST)
        mode = mode @ axes
        by_gain = (mode * (1 - information) / (1 + information) / 2)[:, None] * slopes
        return cls(axes, information, slopes, mode, follow - by_gain)

    def __call__(self, head: Array, noise: Array) -> tuple[Array, Array]:
        """The standardised effects, and the log of the Jacobian."""
        change = jnp.clip(jnp.matmul(self.slopes, head), -60, 60)
        precision = 1 + self.information * jnp.exp(change)
        gain = jnp.exp(change / 2) * (1 + self.information) / precision
        along = gain * (self.mode + jnp.matmul(self.follow, head)) + noise / jnp.sqrt(precision)
        return jnp.matmul(self.axes, along), -0.5 * jnp.log(precision).sum()


def roots_of(covariances: Mapping[str, object]) -> dict[str, Roots]:
    return {name: Roots.of(part) for name, part in covariances.items() if isinstance(part, Matern)}
