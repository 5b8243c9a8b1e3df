"""The precision of the standardised effects, M = I + Σ over clusters of A, where each A is small and dense.

Effects private to a cluster are eliminated there. The others fall into sets that no cluster links, such as
the regions of a nested design, and each set is one dense matrix. The cost is linear in the clusters.
"""

from functools import cached_property

import numpy as np

from nmix_jax.inference.effects.copies import EffectCopies, require_room


class Pattern:
    """Where the shared effects' entries lie in one flat array that holds every set's matrix."""

    def __init__(self, slots: EffectCopies) -> None:
        self.slots, self.shared = slots, slots.effect[:, ~slots.private]
        self.sets: list[tuple[slice, np.ndarray]] = []
        row, column = np.zeros((2, slots.effect.max() + 2), int)
        self.size = 0
        for members in _linked_sets(self.shared):
            count, width = members.shape
            require_room(self.size + count * width**2, f"{width:,} of them are crossed with each other")
            row[members], column[members] = (
                self.size + width * np.arange(members.size).reshape(members.shape),
                np.arange(width),
            )
            self.sets.append((slice(self.size, self.size + count * width**2), members))
            self.size += count * width**2
        used = (self.shared[:, :, None] >= 0) & (self.shared[:, None] >= 0)
        self.entry = np.where(used, row[self.shared][:, :, None] + column[self.shared][:, None], self.size)


def _linked_sets(shared: np.ndarray) -> list[np.ndarray]:
    """The connected sets of effects, as a (sets, effects) array for each size."""
    if not shared.size:
        return []
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    used, count = shared >= 0, shared.max() + 1
    hubs = np.broadcast_to(shared.max(1, keepdims=True), shared.shape)
    label = connected_components(coo_array((np.ones(used.sum()), (hubs[used], shared[used])), (count, count)))[1]
    effects = np.unique(shared[used])
    effects = effects[np.argsort(label[effects], kind="stable")]
    sizes = np.bincount(label[effects])[label[effects]]
    return [effects[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


class Precision:
    """M, factorised. Raises `LinAlgError` unless it is positive definite."""

    def __init__(self, pattern: Pattern, blocks: np.ndarray) -> None:
        self.pattern, self._own = pattern, pattern.slots.private
        own, other = self._own, ~self._own
        self._private, self.log_determinant = _invert(blocks[:, own][:, :, own])
        link = blocks[:, own][:, :, other]
        self._carry = self._private @ link
        schur = blocks[:, other][:, :, other] - link.swapaxes(1, 2) @ self._carry
        flat = np.bincount(pattern.entry.ravel(), schur.ravel(), pattern.size + 1)
        self._shared = np.zeros(pattern.size + 1)
        for span, members in pattern.sets:
            inverse, log_determinant = _invert(flat[span].reshape(*members.shape, -1))
            self._shared[span] = inverse.ravel()
            self.log_determinant += log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        """M⁻¹ · right."""
        slots, own = self.pattern.slots, self._own
        private, moved = slots.copy(right)[:, own], np.zeros(slots.effect.shape)
        moved[:, ~own] = np.einsum("cpg,cp->cg", self._carry, private)
        reduced, result = right - slots.collect(moved), np.zeros(len(right) + 1)
        for span, members in self.pattern.sets:
            result[members] = np.einsum("sij,sj->si", self._shared[span].reshape(*members.shape, -1), reduced[members])
        shared = np.einsum("cpg,cg->cp", self._carry, result[self.pattern.shared])
        result[slots.effect[:, own]] = np.einsum("cpq,cq->cp", self._private, private) - shared
        return result[:-1]

    def departure(self, noise: np.ndarray) -> np.ndarray:
        """Turn a standard normal for each effect into a draw with covariance M⁻¹."""
        slots, own = self.pattern.slots, self._own
        private_root, *shared_roots = self._roots
        result = np.zeros(len(noise) + 1)
        for (_, members), root in zip(self.pattern.sets, shared_roots, strict=True):
            result[members] = np.einsum("sij,sj->si", root, noise[members])
        carried = np.einsum("cpg,cg->cp", self._carry, result[self.pattern.shared])
        result[slots.effect[:, own]] = np.einsum("cpq,cq->cp", private_root, slots.copy(noise)[:, own]) - carried
        return result[:-1]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        shared = (self._shared[span].reshape(*members.shape, -1) for span, members in self.pattern.sets)
        return [np.linalg.cholesky(covariance) for covariance in (self._private, *shared)]

    def covariances(self) -> np.ndarray:
        """The part of M⁻¹ that each cluster's slots cover."""
        shared, own = self._shared[self.pattern.entry], self._own
        cross = -self._carry @ shared
        private = self._private - cross @ self._carry.swapaxes(1, 2)
        order = np.argsort(np.argsort(~own, kind="stable"))
        return np.block([[private, cross], [cross.swapaxes(1, 2), shared]])[:, order][:, :, order]


def _invert(blocks: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses of I + each block, and the sum of their log-determinants."""
    whole = blocks + np.eye(blocks.shape[-1])
    if whole.shape[-1] == 1:
        if not (whole > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        return 1 / whole, float(np.log(whole).sum())
    diagonals = np.diagonal(np.linalg.cholesky(whole), axis1=1, axis2=2)
    return np.linalg.inv(whole), 2 * float(np.log(diagonals).sum())
