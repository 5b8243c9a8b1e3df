"""The precision of the standardised effects, M = I + Σ over clusters of A, where each A is small and dense.

Each cluster's own effects are eliminated there. The others fall into sets that no cluster links, such as
the regions of a nested design, and each set is one dense matrix. The cost is linear in the clusters.
"""

from functools import cached_property

import numpy as np

from nmix_jax.inference.effects.copies import EffectCopies, require_memory


class Pattern:
    """Where the shared effects' entries lie in one flat array that holds every set's matrix."""

    def __init__(self, copies: EffectCopies) -> None:
        self.copies = copies
        self.shared = copies.effect[:, ~copies.own]
        self.sets: list[tuple[slice, np.ndarray]] = []
        self.size = 0
        row, column = np.zeros((2, copies.effect.max() + 2), int)
        for members in _linked_sets(self.shared):
            count, width = members.shape
            end = self.size + count * width**2
            require_memory(end, f"{width:,} of them are crossed with each other")
            row[members] = self.size + width * np.arange(members.size).reshape(members.shape)
            column[members] = np.arange(width)
            self.sets.append((slice(self.size, end), members))
            self.size = end
        used = (self.shared[:, :, None] >= 0) & (self.shared[:, None] >= 0)
        self.entry = np.where(used, row[self.shared][:, :, None] + column[self.shared][:, None], self.size)


def _linked_sets(shared: np.ndarray) -> list[np.ndarray]:
    """The connected sets of effects, as a (sets, effects) array for each size."""
    if not shared.size:
        return []
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    used = shared >= 0
    count = shared.max() + 1
    hubs = np.broadcast_to(shared.max(1, keepdims=True), shared.shape)
    label = connected_components(coo_array((np.ones(used.sum()), (hubs[used], shared[used])), (count, count)))[1]
    effects = np.unique(shared[used])
    effects = effects[np.argsort(label[effects], kind="stable")]
    sizes = np.bincount(label[effects])[label[effects]]
    return [effects[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


class Precision:
    """M, factorised. Raises `LinAlgError` unless it is positive definite.

    Write a cluster's A in blocks, for its own effects (o) and the shared ones (s). Given the shared effects, its own
    have covariance (I + Aₒₒ)⁻¹, and a mean of −B times the shared ones, where the regression B is (I + Aₒₒ)⁻¹ Aₒₛ. The
    shared effects then have precision I + Σ (Aₛₛ − Aₛₒ B).
    """

    def __init__(self, pattern: Pattern, information: np.ndarray) -> None:
        self._pattern = pattern
        own = pattern.copies.own
        self._own_covariance, self.log_determinant = _invert(information[:, own][:, :, own])
        link = information[:, own][:, :, ~own]
        self._regression = self._own_covariance @ link
        schur = information[:, ~own][:, :, ~own] - link.swapaxes(1, 2) @ self._regression
        flat = np.bincount(pattern.entry.ravel(), schur.ravel(), pattern.size + 1)
        self._shared_entries = np.zeros(pattern.size + 1)
        self._shared_covariances = []
        for span, members in pattern.sets:
            inverse, log_determinant = _invert(flat[span].reshape(*members.shape, -1))
            self._shared_entries[span] = inverse.ravel()
            self._shared_covariances.append(self._shared_entries[span].reshape(inverse.shape))
            self.log_determinant += log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        """M⁻¹ · right."""
        copies = self._pattern.copies
        own = copies.copy(right)[:, copies.own]
        eliminated = np.zeros(copies.effect.shape)
        eliminated[:, ~copies.own] = np.einsum("cos,co->cs", self._regression, own)
        reduced = right - copies.collect(eliminated)
        return self._back_substitute(self._shared_covariances, reduced, self._own_covariance, own)

    def departure(self, noise: np.ndarray) -> np.ndarray:
        """Turn a standard normal for each effect into a draw with covariance M⁻¹."""
        copies = self._pattern.copies
        own_root, *shared_roots = self._roots
        return self._back_substitute(shared_roots, noise, own_root, copies.copy(noise)[:, copies.own])

    def _back_substitute(
        self, shared_matrices: list[np.ndarray], shared: np.ndarray, own_matrices: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Each set's matrix times its vector, then each cluster's likewise, less its regression on the former."""
        copies = self._pattern.copies
        result = np.zeros(len(shared) + 1)
        for (_, members), matrices in zip(self._pattern.sets, shared_matrices, strict=True):
            result[members] = np.einsum("sij,sj->si", matrices, shared[members])
        explained = np.einsum("cos,cs->co", self._regression, result[self._pattern.shared])
        result[copies.effect[:, copies.own]] = np.einsum("cij,cj->ci", own_matrices, own) - explained
        return result[:-1]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return [np.linalg.cholesky(covariance) for covariance in (self._own_covariance, *self._shared_covariances)]

    def covariances(self) -> np.ndarray:
        """The part of M⁻¹ that each cluster's copies cover."""
        shared = self._shared_entries[self._pattern.entry]
        cross = -self._regression @ shared
        own = self._own_covariance - cross @ self._regression.swapaxes(1, 2)
        order = np.argsort(np.argsort(~self._pattern.copies.own, kind="stable"))
        return np.block([[own, cross], [cross.swapaxes(1, 2), shared]])[:, order][:, :, order]


def _invert(information: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses of I + each matrix, and the sum of their log-determinants."""
    precision = information + np.eye(information.shape[-1])
    if precision.shape[-1] == 1:
        if not (precision > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        return 1 / precision, float(np.log(precision).sum())
    diagonals = np.diagonal(np.linalg.cholesky(precision), axis1=1, axis2=2)
    return np.linalg.inv(precision), 2 * float(np.log(diagonals).sum())
