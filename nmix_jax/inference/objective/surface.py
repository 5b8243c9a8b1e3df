"""The negative log-likelihood over the search coordinates, with its gradient and Hessian, in NumPy."""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.inference.objective.allowance import Allowance, Meter
from nmix_jax.inference.objective.inputs import block_inputs
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.blocks import Block, costly
from nmix_jax.models.compiling import cores, search_jit
from nmix_jax.models.model import Plan

LayOut = Callable[[Plan], list[Block]]
"""What takes the place of the model's own `blocks`."""

_SMALL = 4096
_STEP = 1e-5
_MOST_THREADS = 8  # Each holds a block's working memory.


class Point(NamedTuple):
    """The surface at θ.

    `missed` has, for each block, the share of each site's likelihood left out. `resolution` is the relative
    change in `value` that rounding can hide. `effort` is the share of a search's allowance that finding it used.
    `roughness` is how far `value` may stray from what the gradient implies, as where a quadrature's nodes move with θ.
    """

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray | None
    missed: tuple[np.ndarray, ...]
    resolution: float = 1e-14
    effort: float = 0.0
    roughness: float = 0.0

    @property
    def error(self) -> float:
        return max(float(np.nan_to_num(missed.max(), nan=1)) for missed in self.missed)

    @property
    def finite(self) -> bool:
        curvature = 0.0 if self.hessian is None else self.hessian.sum()
        return bool(np.isfinite(self.value + self.gradient.sum() + curvature))


class Searchable(Protocol):
    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point: ...

    def widen(self, point: Point) -> None: ...


class Surface:
    """Evaluates a model on a design, and lays the blocks out afresh when their range of N proves too narrow.

    Blocks are dealt out to the process's devices, which work on them at the same time.

    Where the likelihood is `costly`, blocks also share the cores, and the Hessian comes from central differences
    of the exact gradient. They are good to about eight digits, take no longer, and need nothing more compiled.
    That also suits a survey with stray counts, whose blocks change shape often.
    """

    blocks: list[Block]

    def __init__(
        self, problem: Problem, near: np.ndarray, dtype: type = np.float64, lay_out: LayOut | None = None
    ) -> None:
        self.problem, self._double = problem, dtype is np.float64
        self._blocks_for = lay_out or functools.partial(problem.model.blocks, problem.design)
        self.meter = Meter(Allowance.of(problem))
        self._lay_out(near, ())
        self.costly = self._double and (costly(self.blocks) or self.meter.allowance is not None)

    def _lay_out(self, theta: np.ndarray, previous: tuple[tuple[Block, np.ndarray], ...]) -> None:
        (_, design, coordinates, _), devices = self.problem, jax.local_devices()
        self.blocks = self.meter.laid_out(self._blocks_for, Plan(self.problem.values(theta), previous=previous))
        self._arguments = [jax.tree.flatten(inputs) for inputs in block_inputs(design, self.blocks, coordinates)]
        # Copying a small survey at every call is quicker than placing it on a device.
        if len(design.rows) > _SMALL or devices[0].platform != "cpu" or min(len(devices), len(self.blocks)) > 1:
            with jax.enable_x64(self._double):
                placed = zip(self._arguments, itertools.cycle(devices))
                self._arguments = [(jax.device_put(leaves, device), shape) for (leaves, shape), device in placed]

    def widen(self, point: Point) -> None:
        """Make room for the N that `point` missed. Raises `TooWideError` when there is no more."""
        self._lay_out(point.theta, tuple(zip(self.blocks, point.missed, strict=True)))

    def _each(self, theta: np.ndarray, curvature: bool, which: Sequence[int] | None = None) -> list[list[np.ndarray]]:
        which = range(len(self.blocks)) if which is None else which
        if self.costly:
            with ThreadPoolExecutor(max(min(cores(), _MOST_THREADS), jax.local_device_count())) as pool:
                # The largest blocks are last. Starting with them keeps every core busy to the end.
                jobs = {i: pool.submit(_by_differences, self._arguments[i], theta, curvature) for i in reversed(which)}
            return [jobs[i].result() for i in which]
        with jax.enable_x64(self._double):
            arguments = (self._arguments[i] for i in which)
            pending = [block_derivatives(shape, curvature, leaves, theta) for leaves, shape in arguments]
        return [[np.asarray(x, float) for x in result] for result in pending]

    def by_site(self, theta: np.ndarray) -> np.ndarray:
        """Each site's log-likelihood."""
        return self.at_sites(theta, np.ones(len(self.problem.design.survey.sites), bool))[0]

    def at_sites(self, theta: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The log-likelihood and the share missed, a row each, at the sites that are `wanted`. The rest get 0."""
        which = [i for i, block in enumerate(self.blocks) if wanted[block.sites[block.sites >= 0]].any()]
        result = np.zeros((len(wanted), 2))
        for i, (values, _, missed) in zip(which, self._each(theta, False, which), strict=True):
            np.add.at(result, self.blocks[i].sites, np.column_stack([values, missed]))
        return np.where(wanted, result.T, 0)

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        size, (by_site, slopes, missed) = len(theta), zip(*self._each(theta, curvature), strict=True)
        total = -np.sum(slopes, 0)
        hessian = total[size:].reshape(size, size) if curvature else None
        value = -sum(float(x.sum()) for x in by_site)
        effort = self.meter.share(self.blocks, 1 + 2 * size * curvature)
        return Point(theta, value, total[:size], hessian, missed, 1e-14 if self._double else 1e-6, effort)


def _by_differences(block: tuple[list[Array], Any], theta: np.ndarray, curvature: bool) -> list[np.ndarray]:
    def at(theta: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(True):
            return [np.asarray(x) for x in block_derivatives(block[1], False, block[0], theta)]

    by_site, gradient, missed = at(theta)
    steps = _STEP * np.eye(len(theta) * curvature)
    columns = np.array([at(theta + step)[1] - at(theta - step)[1] for step in steps]) / (2 * _STEP)
    return [by_site, np.append(gradient, (columns + columns.T) / 2), missed]


@functools.partial(search_jit, static_argnums=(0, 1))
def block_derivatives(shape: Any, curvature: bool, leaves: list[Array], theta: Array) -> tuple[Array, Array, Array]:
    """One block's site log-likelihoods, its gradient and Hessian end to end, and each site's missed share."""
    inputs = jax.tree.unflatten(shape, leaves)

    def total(theta: Array, probe: Array) -> tuple[Array, Array]:
        by_site = inputs.at(inputs.eta(theta), probe)
        return by_site.sum(), by_site

    def slope(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        (gradient, missed), by_site = jax.grad(total, (0, 1), has_aux=True)(theta, jnp.zeros(inputs.real.shape))
        return gradient, (by_site, missed)

    if not (curvature and theta.size):
        gradient, (by_site, missed) = slope(theta)
        return by_site, gradient, missed
    gradient, bend, (by_site, missed) = jax.linearize(slope, theta, has_aux=True)
    axes = np.eye(theta.size, dtype=theta.dtype)
    hessian = jax.vmap(bend)(axes) if inputs.likelihood.light else jax.lax.map(bend, axes)
    return by_site, jnp.concatenate([gradient, hessian.ravel()]), missed
