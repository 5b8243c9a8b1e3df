"""The two routes to draws: on the likelihood itself, or through an emulator. Each keeps the range of N wide enough."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from nmix_jax.inference.bayes.chains import run_chains
from nmix_jax.inference.bayes.emulated import Corrected, train
from nmix_jax.inference.bayes.emulator import Emulator
from nmix_jax.inference.bayes.narrowest import NarrowestRange
from nmix_jax.inference.bayes.nuts import Nuts, Settings
from nmix_jax.inference.bayes.target import Frame, Target
from nmix_jax.inference.bayes.variational import approximate
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.objective.allowance import Allowance, Meter
from nmix_jax.inference.objective.joined import Coverage
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.models.blocks import Block
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.truncation import Tolerance, TooWideError

_CHECKED = 500  # The draws at which the range of N is checked.
_ATTEMPTS = 4
# What a draw costs, roughly.
_EMULATED_GRADIENTS = 0.5
_NUTS_GRADIENTS = 10


@quick_jit
def _unpack(frame: Frame, z: Array) -> tuple[Array, Array, Array, Array]:
    # Each draw of a field reads its own matrices, and all at once they would not fit in memory.
    return jax.lax.map(frame.__call__, z) if frame.roots else jax.vmap(frame.__call__)(z)


class Sample(NamedTuple):
    """`error` is the largest share of a site's likelihood that was missed at a draw."""

    draws: Draws
    statistics: dict[str, np.ndarray]
    error: float
    coverage: Coverage
    misfit: float = 0.0


def _draws(problem: Problem, frame: Frame, z: np.ndarray) -> Draws:
    theta, hyperparameters, effects, _ = jax.device_get(_unpack(frame, z))
    return Draws(theta @ problem.coordinates.basis.T + problem.coordinates.shift, hyperparameters, effects)


def largest_sd(frame: Frame) -> float:
    """The standard deviation of θ along the longest axis of the normal approximation."""
    thetas = np.asarray(_unpack(frame, np.eye(frame.size + 1, frame.size, -1))[0])
    return float(np.linalg.norm(thetas[1:] - thetas[0], 2))


def emulated(
    surface: Surface,
    frame: Frame,
    settings: Settings,
    shape: tuple[int, int],
    rng: np.random.Generator,
    checkpoint: Checkpoint,
) -> Sample | None:
    """By NUTS on an emulator, unless none good enough is found, or plain NUTS has already begun."""
    if checkpoint.recall("attempt 0, chain 0"):
        return None
    surface.meter.require(surface.blocks, _EMULATED_GRADIENTS * math.prod(shape))
    problem = surface.problem
    narrowest = NarrowestRange(surface)
    training, sampling = rng.spawn(2)
    saved = checkpoint.recall("emulator")
    arrays = saved or jax.tree.leaves(train(frame, narrowest, settings, math.prod(shape), training))
    if not arrays:
        return None
    emulator = Emulator(*checkpoint.settle("emulator", arrays))
    coverage = Coverage(problem, _draws(problem, frame, np.zeros((1, frame.size))).values(problem, 0))
    exact = functools.partial(narrowest.value, allowed=Tolerance.DRAWS, tight=coverage.joined.placed())
    kernel = Corrected(frame, emulator, settings, exact, coverage.joined.mesh is None)
    z, statistics = run_chains(kernel, shape, sampling, checkpoint, "emulated")
    error = float(statistics.pop("missed").max())
    return Sample(_draws(problem, frame, z), statistics, error, coverage)


def direct(
    problem: Problem,
    frame: Frame,
    settings: Settings | None,
    shape: tuple[int, int],
    rng: np.random.Generator,
    checkpoint: Checkpoint,
) -> Sample:
    """On the likelihood itself, and again with a wider range of N for as long as the draws call for one."""
    chains, length = shape
    steps = chains * (length + (settings.warmup if settings else 0))
    meter = Meter(Allowance.of(problem))
    with meter.explaining():
        coverage = _first_coverage(problem, frame, lambda blocks: meter.require(blocks, _NUTS_GRADIENTS * steps))
    group = current_group()
    statistics: dict[str, np.ndarray] = {}
    misfit = 0.0
    for attempt in range(_ATTEMPTS):
        target = Target(frame, coverage.joined, group if group.size > 1 else None)
        if settings is None:
            z, misfit = approximate(target, chains * length, rng)
        else:
            kernel = Nuts(target.placed(), settings, target.alone)
            z, statistics = run_chains(kernel, shape, rng, checkpoint, f"attempt {attempt}")
        draws = _draws(problem, frame, z)
        error, widened = _check(coverage, draws.representatives(problem, _CHECKED), attempt + 1 < _ATTEMPTS)
        if not widened:
            break
    return Sample(draws, statistics, error, coverage, misfit)


def _first_coverage(problem: Problem, frame: Frame, require: Callable[[list[Block]], None]) -> Coverage:
    """A likelihood whose range of N holds four standard deviations out from the mode, if that is possible."""
    steps = 4 * np.eye(len(frame.centre), frame.size)
    far = _draws(problem, frame, np.vstack([np.zeros(frame.size), steps, -steps]))
    coverage = Coverage(problem, far.values(problem, 0), require)
    # Along a ridge the normal approximation reaches much further than the posterior does.
    moves = np.array([problem.coordinates.position(c - far.coefficients[0]) for c in far.coefficients])
    near = np.abs(moves).max(1, initial=0) < 1
    for _ in range(_ATTEMPTS):
        _, widened = _check(coverage, far.take(near), may_widen=True)
        if not widened:
            break
    return coverage


def _check(coverage: Coverage, draws: Draws, may_widen: bool) -> tuple[float, bool]:
    """The largest share missed at any of the draws, and whether the range of N was widened for it.

    Every process gets the same answer, so that all go on sampling or none does.
    """
    miss = coverage.miss(draws)
    widened = False
    if miss.error > Tolerance.DRAWS and may_widen:
        with contextlib.suppress(TooWideError):
            coverage.widen(miss)
            widened = True
    errors, changes = zip(*current_group().gather((miss.error, widened)), strict=True)
    return max(errors), any(changes)
