"""The covariance of random effects, as a function of a few unconstrained hyperparameters.

The effects of one level are L · u, with u standard normal, and levels are independent. Compiled code passes
`jax.numpy` as `xp`, so one formula serves it and NumPy alike.
"""

import abc
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from types import EllipsisType, ModuleType
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np


@runtime_checkable
class _Array(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def reshape(self, shape: tuple[int, ...], /) -> Any: ...

    def __getitem__(self, key: tuple[EllipsisType, slice], /) -> Any: ...


ArrayT = TypeVar("ArrayT", bound=_Array)
"""A NumPy or a JAX array."""

COMPLEX_STEP = 1e-20


@dataclass(frozen=True)
class Covariance(abc.ABC):
    """That of one level's effects. Its hyperparameters are the logs of its scales, then one for each correlation.

    It is a static argument of compiled code, so a subclass is a frozen dataclass of numbers and tuples. It holds no
    names or levels, which lets other surveys share that code.

    Attributes:
        width: The number of effects.
        n_scales: The number of positive hyperparameters, such as standard deviations and ranges.
        blocks: If any correlations are free, the sizes of the runs of effects within which they are.
    """

    width: int
    n_scales: int
    blocks: tuple[int, ...]

    @abc.abstractmethod
    def factor(self, hyperparameters: ArrayT, xp: ModuleType = np) -> ArrayT:
        """L, shaped (..., width, width), from hyperparameters shaped (..., size).

        The Laplace approximation differentiates it by a complex step, so it must be analytic in complex arguments.
        That rules out `abs`, and LAPACK's factorisations, unless it is that of a basis and has its own `slopes`.
        """

    def slopes(self, hyperparameters: np.ndarray) -> list[np.ndarray]:
        """The derivative of LLᵀ by each hyperparameter."""
        factors = map(self.factor, hyperparameters + COMPLEX_STEP * 1j * np.eye(self.size))
        return [(factor @ factor.T).imag / COMPLEX_STEP for factor in factors]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The row and column of each free correlation, below the diagonal."""
        return _pairs(self.blocks)

    @property
    def size(self) -> int:
        """The number of hyperparameters."""
        return self.n_scales + len(self.pairs)

    def natural(self, hyperparameters: np.ndarray) -> np.ndarray:
        """The scales, then the correlations, along the last axis."""
        scales = np.exp(hyperparameters[..., : self.n_scales])
        factor = correlation_factor(hyperparameters[..., self.n_scales :], self.blocks)
        correlations = [(factor[..., i, :] * factor[..., j, :]).sum(-1, keepdims=True) for i, j in self.pairs]
        return np.concatenate([scales, *correlations], -1)


class Unstructured(Covariance):
    """A standard deviation for each effect, and a correlation for each pair within a block."""

    @classmethod
    def of(cls, *blocks: int) -> "Unstructured":
        return cls(width=sum(blocks), n_scales=sum(blocks), blocks=blocks)

    def factor(self, hyperparameters: ArrayT, xp: ModuleType = np) -> ArrayT:
        log_sds, entries = split_last(hyperparameters, [self.width, len(self.pairs)])
        return xp.exp(log_sds)[..., None] * correlation_factor(entries, self.blocks, xp)


class Independent(Covariance):
    """Independent effects with one standard deviation."""

    def factor(self, hyperparameters: ArrayT, xp: ModuleType = np) -> ArrayT:
        return xp.exp(hyperparameters)[..., None] * np.eye(self.width)


def correlation_factor(entries: ArrayT, blocks: tuple[int, ...], xp: ModuleType = np) -> ArrayT:
    """The Cholesky factor of correlations: `entries` go below a unit diagonal, and each row is scaled to length 1."""
    pairs = _pairs(blocks)
    width = sum(blocks)
    places = np.zeros((len(pairs), width, width))
    for place, pair in zip(places, pairs, strict=True):
        place[pair] = 1
    rows = xp.eye(width) + xp.tensordot(entries, places, 1)
    return rows / xp.sqrt((rows**2).sum(-1, keepdims=True))


def _pairs(blocks: tuple[int, ...]) -> list[tuple[int, int]]:
    block = [number for number, size in enumerate(blocks) for _ in range(size)]
    return [(i, j) for i in range(len(block)) for j in range(i) if block[i] == block[j]]


@dataclass(frozen=True)
class JointCovariance:
    """That of several random terms, whose hyperparameters are laid end to end, as are their effects.

    Every array has those along its last axis. Any axes before it, such as one of draws, are kept.

    Attributes:
        names: The terms' names.
        n_levels: How many levels each has.
        parts: The covariance of each one's levels.
    """

    names: tuple[str, ...]
    n_levels: tuple[int, ...]
    parts: tuple[Covariance, ...]

    @property
    def size(self) -> int:
        """The number of hyperparameters."""
        return sum(part.size for part in self.parts)

    @property
    def n_effects(self) -> int:
        return sum(levels * width for levels, width in self._shapes)

    @property
    def widest(self) -> int:
        """The most effects that any level of a grouping has."""
        return max((width for levels, width in self._shapes if levels > 1), default=0)

    @cached_property
    def bases(self) -> dict[str, slice]:
        """Where the effects lie of each term that has one level, as a smooth or a field does."""
        return {name: slice(int(own[0, 0]), int(own[0, -1]) + 1) for name, own in self.places.items() if len(own) == 1}

    @cached_property
    def in_bases(self) -> np.ndarray:
        """The positions of all of those."""
        return np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in self.bases.values())])

    def part(self, name: str) -> Covariance:
        return self.parts[self.names.index(name)]

    @property
    def is_scale(self) -> np.ndarray:
        """Which hyperparameters are the logs of scales. The others stand for correlations."""
        return np.array([i < part.n_scales for part in self.parts for i in range(part.size)], bool)

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Where each term's (levels, width) effects lie."""
        return self.split_effects(np.arange(self.n_effects))

    @property
    def _shapes(self) -> list[tuple[int, int]]:
        return [(levels, part.width) for levels, part in zip(self.n_levels, self.parts, strict=True)]

    def split_hyperparameters(self, hyperparameters: ArrayT) -> dict[str, ArrayT]:
        return dict(zip(self.names, split_last(hyperparameters, (part.size for part in self.parts)), strict=True))

    def split_effects(self, effects: ArrayT) -> dict[str, ArrayT]:
        """Each term's, shaped (..., levels, width)."""
        runs = split_last(effects, (levels * width for levels, width in self._shapes))
        shaped = [run.reshape(run.shape[:-1] + shape) for run, shape in zip(runs, self._shapes, strict=True)]
        return dict(zip(self.names, shaped, strict=True))

    def factors(self, hyperparameters: ArrayT, xp: ModuleType = np) -> Mapping[str, ArrayT]:
        """Each term's L, worked out when it is first asked for."""
        return _Factors(self, self.split_hyperparameters(hyperparameters), xp)

    def effects(self, hyperparameters: ArrayT, standard: ArrayT, xp: ModuleType = np) -> ArrayT:
        """The effects that standard normal ones stand for."""
        factors = self.factors(hyperparameters, xp)
        scaled = [xp.matmul(u, xp.swapaxes(factors[name], -1, -2)) for name, u in self.split_effects(standard).items()]
        flat = [effects.reshape(*standard.shape[:-1], -1) for effects in scaled]
        return xp.concatenate(flat, -1) if flat else standard

    def natural(self, hyperparameters: np.ndarray) -> np.ndarray:
        """Each term's scales and correlations."""
        by_term = zip(self.split_hyperparameters(hyperparameters).values(), self.parts, strict=True)
        return np.concatenate([hyperparameters[..., :0], *(part.natural(own) for own, part in by_term)], -1)


class _Factors(Mapping[str, Any]):
    def __init__(self, covariance: JointCovariance, hyperparameters: Mapping[str, Any], xp: ModuleType) -> None:
        self._names = covariance.names
        self._factor = cache(lambda name: covariance.part(name).factor(hyperparameters[name], xp))

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._factor(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def split_last(array: ArrayT, sizes: Iterable[int]) -> list[ArrayT]:
    """Consecutive runs of the last axis."""
    return [array[..., start:stop] for start, stop in itertools.pairwise([0, *itertools.accumulate(sizes)])]
