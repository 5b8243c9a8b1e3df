"""The precision of the standardised effects, M = I + Σ over clusters of A, where each A is small and dense.

Each cluster's own effects are eliminated there. The others fall into sets that no cluster links, such as
the regions of a nested design, and each set is one dense matrix. The cost is linear in the clusters.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from nmix_jax.inference.effects.copies import EffectCopies, Loading, add_runs, require_memory


class Pattern:
    """Where the shared effects' entries lie in one flat array that holds every set's matrix.

    The effects of all the `bases` are in one set, which comes first.
    """

    def __init__(self, copies: EffectCopies, bases: Collection[slice]) -> None:
        is_shared = ~copies.own[copies.owner]
        self.shared = copies.effect[:, is_shared]
        self.owner = (np.cumsum(~copies.own) - 1)[copies.owner[is_shared]]
        weight = np.broadcast_to(copies.weight, copies.effect.shape)[:, is_shared]
        self.weight = weight[:, :, None] * weight[:, None] if bases else 1.0
        self.sets: list[tuple[slice, np.ndarray]] = []
        self.size = 0
        row, column = np.zeros((2, copies.n_effects + 1), int)
        tied = np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in bases)])
        for members in _linked_sets(self.shared, tied, copies.n_effects):
            count, width = members.shape
            end = self.size + count * width**2
            require_memory(end, f"{width:,} of them are crossed with each other")
            row[members] = self.size + width * np.arange(members.size).reshape(members.shape)
            column[members] = np.arange(width)
            self.sets.append((slice(self.size, end), members))
            self.size = end
        used = (self.shared[:, :, None] >= 0) & (self.shared[:, None] >= 0)
        self.entry = np.where(used, row[self.shared][:, :, None] + column[self.shared][:, None], self.size)
        self.bases = [slice(column[span.start], column[span.start] + span.stop - span.start) for span in bases]

    def add_up(self, by_cluster: np.ndarray) -> np.ndarray:
        """The flat array, from a matrix over each cluster's shared copies."""
        by_entry = by_cluster[:, self.owner][:, :, self.owner] * self.weight if self.bases else by_cluster
        return np.bincount(self.entry.ravel(), by_entry.ravel(), self.size + 1)

    def by_cluster(self, flat: np.ndarray) -> np.ndarray:
        """The transpose of `add_up`."""
        return add_runs(add_runs(flat[self.entry] * self.weight, self.owner, 2), self.owner, 1)


def _linked_sets(shared: np.ndarray, tied: np.ndarray, count: int) -> list[np.ndarray]:
    """The connected sets of effects, as (sets, effects) arrays: that with the `tied` ones, then one for each size."""
    if not shared.size:
        return []
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    used = shared >= 0
    hubs = np.broadcast_to(shared.max(1, keepdims=True), shared.shape)
    ends = np.append(hubs[used], tied[:1].repeat(len(tied))), np.append(shared[used], tied)
    label = connected_components(coo_array((np.ones(len(ends[0])), ends), (count, count)))[1]
    effects = np.unique(ends[1])
    first = np.isin(label[effects], label[tied[:1]])
    sets = [effects[first][None]] if len(tied) else []
    effects = effects[~first]
    effects = effects[np.argsort(label[effects], kind="stable")]
    sizes = np.bincount(label[effects])[label[effects]]
    return sets + [effects[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


class Precision:
    """M, factorised. Raises `LinAlgError` unless it is positive definite.

    Write a cluster's A in blocks, for its own effects (o) and the shared ones (s). Given the shared effects, its own
    have covariance (I + Aₒₒ)⁻¹, and a mean of −B times the shared ones, where the regression B is (I + Aₒₒ)⁻¹ Aₒₛ. The
    shared effects then have precision I + Σ (Aₛₛ − Aₛₒ B), once the factors of any bases have been applied to that sum.
    """

    def __init__(self, pattern: Pattern, loading: Loading, information: np.ndarray) -> None:
        self._pattern = pattern
        self._loading = loading
        own = loading.copies.own
        self._own_covariance, self.log_determinant = _invert(information[:, own][:, :, own])
        link = information[:, own][:, :, ~own]
        self._regression = self._own_covariance @ link
        flat = pattern.add_up(information[:, ~own][:, :, ~own] - link.swapaxes(1, 2) @ self._regression)
        self._informations = [flat[span].reshape(*members.shape, -1) for span, members in pattern.sets]
        self._shared_covariances = []
        for number, matrices in enumerate(self._informations):
            inverse, log_determinant = _invert(matrices if number else self._scaled(matrices, transposed=True))
            self._shared_covariances.append(inverse)
            self.log_determinant += log_determinant

    def _scaled(self, matrices: np.ndarray, transposed: bool = False) -> np.ndarray:
        """L X Lᵀ, or Lᵀ X L, for the first set, where L holds the bases' factors."""
        if not self._pattern.bases:
            return matrices
        scaled = matrices[0].copy()
        for span, (_, factor) in zip(self._pattern.bases, self._loading.bases, strict=True):
            applied = factor.T if transposed else factor
            scaled[span] = applied @ scaled[span]
            scaled[:, span] = scaled[:, span] @ applied.T
        return scaled[None]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """M⁻¹ · right."""
        copies = self._loading.copies
        own = copies.copy(right)[:, copies.own]
        eliminated = np.zeros((len(own), copies.per_cluster))
        eliminated[:, ~copies.own] = np.einsum("cos,co->cs", self._regression, own)
        reduced = right - self._loading.collect(eliminated)
        return self._back_substitute(self._shared_covariances, reduced, self._own_covariance, own)

    def departure(self, noise: np.ndarray) -> np.ndarray:
        """Turn a standard normal for each effect into a draw with covariance M⁻¹."""
        copies = self._loading.copies
        own_root, *shared_roots = self._roots
        return self._back_substitute(shared_roots, noise, own_root, copies.copy(noise)[:, copies.own])

    def _back_substitute(
        self, shared_matrices: list[np.ndarray], shared: np.ndarray, own_matrices: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Each set's matrix times its vector, then each cluster's likewise, less its regression on the former."""
        copies = self._loading.copies
        result = np.zeros(len(shared) + 1)
        for (_, members), matrices in zip(self._pattern.sets, shared_matrices, strict=True):
            result[members] = np.einsum("sij,sj->si", matrices, shared[members])
        explained = np.einsum("cos,cs->co", self._regression, self._loading.copy(result[:-1])[:, ~copies.own])
        result[copies.effect[:, copies.own[copies.owner]]] = np.einsum("cij,cj->ci", own_matrices, own) - explained
        return result[:-1]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return [np.linalg.cholesky(covariance) for covariance in (self._own_covariance, *self._shared_covariances)]

    @cached_property
    def _scaled_covariances(self) -> list[np.ndarray]:
        return [*map(self._scaled, self._shared_covariances[:1]), *self._shared_covariances[1:]]

    def covariances(self) -> np.ndarray:
        """Those of each cluster's copies, before the cluster's factor."""
        flat = np.concatenate([*(matrices.ravel() for matrices in self._scaled_covariances), [0]])
        shared = self._pattern.by_cluster(flat)
        cross = -self._regression @ shared
        own = self._own_covariance - cross @ self._regression.swapaxes(1, 2)
        order = np.argsort(np.argsort(~self._loading.copies.own, kind="stable"))
        return np.block([[own, cross], [cross.swapaxes(1, 2), shared]])[:, order][:, :, order]

    def of_bases(self) -> tuple[np.ndarray, np.ndarray]:
        """Over all the bases' effects: the information that the counts hold, and their covariance given the counts."""
        places = np.concatenate([np.arange(span.start, span.stop) for span in self._pattern.bases])
        block = np.ix_(places, places)
        return self._informations[0][0][block], self._scaled_covariances[0][0][block]

    def marginal_information(self) -> list[np.ndarray]:
        """A − ACA for each basis, where A is the information on the effects and C their covariance."""
        from scipy.sparse import csr_array

        information = self._informations[0][0]
        found = []
        for span in self._pattern.bases:
            rows = information[span]
            product = csr_array(rows) if np.count_nonzero(rows) < rows.size / 20 else rows
            found.append(rows[:, span] - product @ (product @ self._scaled_covariances[0][0]).T)
        return found


def _invert(information: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses of I + each matrix, and the sum of their log-determinants."""
    precision = information + np.eye(information.shape[-1])
    if precision.shape[-1] == 1:
        if not (precision > 0).all():
            raise np.linalg.LinAlgError("not positive definite")
        return 1 / precision, float(np.log(precision).sum())
    diagonals = np.diagonal(np.linalg.cholesky(precision), axis1=1, axis2=2)
    return np.linalg.inv(precision), 2 * float(np.log(diagonals).sum())
