"""The negative log-likelihood over the search coordinates, with its gradient and Hessian, in NumPy."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from nmix_jax.inference.objective.allowance import Allowance, Meter
from nmix_jax.inference.objective.inputs import block_inputs
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.blocks import COSTLY, Block, costly, work_of
from nmix_jax.models.compiling import search_jit
from nmix_jax.models.devices import cores, devices, threads
from nmix_jax.models.model import Plan
from nmix_jax.models.truncation import largest_share

BlocksFor = Callable[[Plan], list[Block]]
"""What takes the place of the model's own `blocks`."""

_SMALL = 4096  # Rows of a survey.
_STEP = 1e-5  # Of the central differences.
_MOST_THREADS = 8  # Each holds a block's working memory.


class Point(NamedTuple):
    """The surface at θ.

    `missed` has, for each block, the share of each site's likelihood left out. `resolution` is the relative
    change in `value` that rounding can hide. `effort` is the share of a search's allowance that finding it used.
    `roughness` is how far `value` may stray from what the gradient implies, as where a quadrature's nodes move with θ.
    `heavy` is whether an exact Hessian takes long enough for a search to get by with gradients where it can.
    """

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray | None
    missed: tuple[np.ndarray, ...]
    resolution: float = 1e-14
    effort: float = 0.0
    roughness: float = 0.0
    heavy: bool = False

    @property
    def error(self) -> float:
        return largest_share(self.missed)

    def ignoring(self, share: float) -> "Point":
        """As if the sites that missed less than `share` had missed nothing."""
        return self._replace(missed=tuple(np.where(x < share, 0, x) for x in self.missed))

    @property
    def finite(self) -> bool:
        curvature = 0.0 if self.hessian is None else self.hessian.sum()
        return bool(np.isfinite(self.value + self.gradient.sum() + curvature))


class Searchable(Protocol):
    """What a search needs of a surface."""

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point: ...

    def widen(self, point: Point) -> None: ...


class _Derivatives(NamedTuple):
    """One block's results. `slopes` are the gradient and then the Hessian, which leave the device in one piece."""

    by_site: np.ndarray
    slopes: np.ndarray
    missed: np.ndarray


class Surface:
    """Evaluates a model on a design, and lays the blocks out afresh when their range of N proves too narrow.

    Blocks are dealt out to the process's devices, or to a CPU's cores, which work on them at the same time.

    Where the likelihood is `costly`, the Hessian comes from central differences of the exact gradient. They are
    good to about eight digits, take no longer, and need nothing more compiled. That also suits a survey with stray
    counts, whose blocks change shape often.
    """

    blocks: list[Block]

    def __init__(
        self, problem: Problem, near: np.ndarray, dtype: type = np.float64, lay_out: BlocksFor | None = None
    ) -> None:
        self.problem = problem
        self._double = dtype is np.float64
        self._blocks_for = lay_out or functools.partial(problem.model.blocks, problem.design)
        self.curved = False  # Whether to use the Hessian's code for gradients too, rather than compile more.
        self.meter = Meter(Allowance.of(problem))
        self._lay_out(near, ())
        self.costly = self._double and (costly(self.blocks) or self.meter.allowance is not None)
        self.laborious = self._double and work_of(self.blocks) > COSTLY  # Whether a gradient takes milliseconds.

    def _lay_out(self, theta: np.ndarray, previous: tuple[tuple[Block, np.ndarray], ...]) -> None:
        design = self.problem.design
        targets = devices()
        on_cpu = targets[0].platform == "cpu"
        self._threads = max(len(targets), min(cores(), _MOST_THREADS) if on_cpu else 1)
        self.blocks = self.meter.laid_out(self._blocks_for, Plan(self.problem.values(theta), previous=previous))
        self._arguments = list(map(jax.tree.flatten, block_inputs(design, self.blocks, self.problem.coordinates)))
        # Copying a small survey at every call is quicker than placing it on a device.
        if len(design.rows) > _SMALL or not on_cpu or len(self.blocks) > 1:
            with jax.enable_x64(self._double):
                placed = zip(self._arguments, itertools.cycle(targets))
                self._arguments = [(jax.device_put(leaves, device), shape) for (leaves, shape), device in placed]

    def widen(self, point: Point) -> None:
        """Widen the range of N wherever `point` missed too much. Raises `TooWideError` if it cannot be done."""
        self._lay_out(point.theta, tuple(zip(self.blocks, point.missed, strict=True)))

    def _each(self, theta: np.ndarray, curvature: bool, which: Sequence[int] | None = None) -> list[_Derivatives]:
        which = range(len(self.blocks)) if which is None else which
        self.curved |= curvature
        derivatives = _by_differences if self.costly else functools.partial(_exact, curved=self.curved)
        with jax.enable_x64(self._double), threads(min(self._threads, len(which))) as each:
            # The largest blocks are last. Starting with them keeps every core busy to the end.
            found = list(each(lambda i: derivatives(*self._arguments[i], theta, curvature), reversed(which)))
        return found[::-1]

    def by_site(self, theta: np.ndarray) -> np.ndarray:
        """Each site's log-likelihood."""
        return self.at_sites(theta, np.ones(len(self.problem.design.survey.sites), bool))[0]

    def at_sites(self, theta: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The log-likelihood and the share missed, a row each, at the sites that are `wanted`. The rest get 0."""
        which = [i for i, block in enumerate(self.blocks) if wanted[block.sites[block.real]].any()]
        result = np.zeros((len(wanted), 2))
        for i, (values, _, missed) in zip(which, self._each(theta, False, which), strict=True):
            np.add.at(result, self.blocks[i].sites, np.column_stack([values, missed]))
        return np.where(wanted, result.T, 0)

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        size = len(theta)
        blocks = self._each(theta, curvature)
        slopes = -np.sum([block.slopes for block in blocks], 0)
        return Point(
            theta,
            value=-sum(float(block.by_site.sum()) for block in blocks),
            gradient=slopes[:size],
            hessian=slopes[size:].reshape(size, size) if curvature else None,
            missed=tuple(block.missed for block in blocks),
            resolution=1e-14 if self._double else 1e-6,
            effort=self.meter.share(self.blocks, 1 + 2 * size if curvature else 1),
            heavy=self.laborious and not self.costly,
        )


def _exact(
    leaves: list[Array], shape: PyTreeDef, theta: np.ndarray, curvature: bool, curved: bool = False
) -> _Derivatives:
    columns = np.int32(len(theta) * curvature) if curved else None
    return _Derivatives(*(np.asarray(x, float) for x in block_derivatives(shape, leaves, theta, columns)))


def _by_differences(leaves: list[Array], shape: PyTreeDef, theta: np.ndarray, curvature: bool) -> _Derivatives:
    at = functools.partial(_exact, leaves, shape, curvature=False)
    centre = at(theta)
    if not curvature:
        return centre
    steps = _STEP * np.eye(len(theta))
    columns = np.array([at(theta + step).slopes - at(theta - step).slopes for step in steps]) / (2 * _STEP)
    return centre._replace(slopes=np.append(centre.slopes, (columns + columns.T) / 2))


@functools.partial(search_jit, static_argnums=0)
def block_derivatives(
    shape: PyTreeDef, leaves: list[Array], theta: Array, columns: Array | None
) -> tuple[Array, Array, Array]:
    """One block's site log-likelihoods, its gradient and Hessian end to end, and each site's missed share.

    With `columns` None there is no Hessian. Otherwise at least that many of its columns are filled in.
    """
    inputs = jax.tree.unflatten(shape, leaves)

    def total(theta: Array, probe: Array) -> tuple[Array, Array]:
        by_site = inputs.at(inputs.eta(theta), probe)
        return by_site.sum(), by_site

    def slope(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        (gradient, missed), by_site = jax.grad(total, (0, 1), has_aux=True)(theta, jnp.zeros(inputs.real.shape))
        return gradient, (by_site, missed)

    if columns is None or not theta.size:
        gradient, (by_site, missed) = slope(theta)
        return by_site, gradient, missed
    gradient, hessian_times, (by_site, missed) = jax.linearize(slope, theta, has_aux=True)
    axes = jnp.eye(theta.size, dtype=theta.dtype)
    if inputs.likelihood.light:
        hessian = jax.vmap(hessian_times)(axes)
    else:
        hessian = jax.lax.fori_loop(0, columns, lambda i, rows: rows.at[i].set(hessian_times(rows[i])), axes)
    return by_site, jnp.concatenate([gradient, hessian.ravel()]), missed
