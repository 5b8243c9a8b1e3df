"""Simulating and fitting a batch of sets of counts on one design.

Small closed models share one layout and search in lockstep, on the code that a single fit compiles. Any other
model, and any set of counts that this does not settle, goes through `maximise`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import Sources, draw
from nmix_jax.inference.objective.coordinates import AT_LIMIT
from nmix_jax.inference.objective.inputs import block_inputs
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point, block_derivatives
from nmix_jax.inference.optimise.lockstep import minimise_each
from nmix_jax.inference.optimise.maximum_likelihood import better, conclude, maximise, sharp, starts, with_model_doubts
from nmix_jax.inference.optimise.ridge_penalty import RidgePenalty
from nmix_jax.inference.results.estimate import Estimate, Quadrature
from nmix_jax.inference.results.fit import Fit

Leaves = list[Array | np.ndarray]
"""The arrays of one member's block inputs."""

_MOST_MEMBERS = 100
_MOST_ROWS = 2**15


@dataclass(frozen=True)
class FailedFit:
    """What `fit_many` gives for a survey that could not be fitted. Its `warnings` say why."""

    warnings: tuple[str, ...]
    status: ClassVar[str] = "failed"


def attempt(problem: Problem, points: Quadrature | None = None, near: np.ndarray | None = None) -> Fit | FailedFit:
    try:
        return Fit(problem, maximise(problem, points=points, near=near))
    except (InputError, np.linalg.LinAlgError) as error:
        return FailedFit((str(error),))


class Batch:
    """For a problem whose counts change and nothing else. `size` sets of counts are best handled together."""

    def __init__(self, problem: Problem, points: Quadrature | None = None) -> None:
        model, design, coordinates, _ = problem
        self.problem = problem
        self._points = points
        ordinary = coordinates.size and not (np.abs(coordinates.shift) == AT_LIMIT).any()
        self._stacker = model.stacker(design) if ordinary else None
        self.size = min(_MOST_MEMBERS, max(_MOST_ROWS // len(design.survey.counts), 1)) if self._stacker else 1

    @cached_property
    def _tiled(self) -> Design:
        design = self.problem.design
        return design.select_sites(np.tile(np.arange(len(design.survey.sites)), self.size)) if self.size > 1 else design

    def simulate(self, coefficients: np.ndarray, sources: Sources, rng: np.random.Generator) -> Iterator[Design]:
        """`size` designs with counts drawn at these coefficients and sources of random effects."""
        model, design, coordinates, _ = self.problem
        drawn = draw(model, self._tiled, coordinates.split(coefficients), sources, rng)
        return iter([drawn]) if self.size == 1 else map(design.with_counts, drawn.counts.reshape(self.size, -1))

    def fit(self, designs: Sequence[Design], near: np.ndarray | None = None) -> list[Fit | FailedFit]:
        """Fit up to `size` designs, searching first from `near`."""
        problems = [self.problem._replace(design=design) for design in designs]
        found: dict[int, Estimate] = {}
        if self._stacker and len(problems) > 1:
            with jax.enable_x64(True):
                found = self._together(problems, near)
        return [
            Fit(problem, found[i]) if i in found else attempt(problem, self._points, near)
            for i, problem in enumerate(problems)
        ]

    def _together(self, problems: list[Problem], near: np.ndarray | None) -> dict[int, Estimate]:
        """What `maximise` finds, for the members whose every search settles."""
        assert self._stacker is not None
        reach = self._stacker.block.likelihood.reach
        _, structure = self._single
        counts = np.array([problem.design.counts for problem in problems], float)
        leaves = self._inputs(counts)
        waiting = {i: starts(problems[i], near) for i in leaves}
        best: dict[int, Estimate] = {}
        while round_ := {i: start for i, left in waiting.items() if (start := next(left, None)) is not None}:
            members = list(round_)
            origins = np.array(list(round_.values()))
            ridge_penalty = RidgePenalty.of(self.problem, self.problem.abundances, reach, counts[members], origins)
            outcomes = minimise_each(_Surfaces(structure, [leaves[i] for i in members], ridge_penalty), origins)
            for place, (i, outcome) in enumerate(zip(members, outcomes, strict=True)):
                if outcome is None:
                    best.pop(i, None)
                else:
                    found = conclude(problems[i], outcome, origins[place], ridge_penalty.take(place))
                    best[i] = better(best.get(i), found)
                if outcome is None or sharp(problems[i], best[i]):
                    del waiting[i]
        return {i: with_model_doubts(problems[i], estimate) for i, estimate in best.items()}

    def _inputs(self, counts: np.ndarray) -> dict[int, Leaves]:
        """The inputs for each row of `counts` that the shared layout can hold."""
        assert self._stacker is not None
        _, design, coordinates, _ = self.problem
        padded = np.pad(counts, [(0, self.size - len(counts)), (0, 0)])
        block, held = self._stacker.stack(self._tiled.with_counts(padded.ravel()))
        stacked = jax.tree.leaves(block_inputs(design, [block], coordinates))
        single, _ = self._single
        return {
            i: [each[i] if np.ndim(each) > one.ndim else one for each, one in zip(stacked, single, strict=True)]
            for i in range(len(counts))
            if held[i]
        }

    @cached_property
    def _single(self) -> tuple[Leaves, PyTreeDef]:
        """One member's inputs, on the device, and their structure."""
        assert self._stacker is not None
        inputs = block_inputs(self.problem.design, [self._stacker.block], self.problem.coordinates)[0]
        return jax.tree.flatten(jax.device_put(inputs))


@dataclass(frozen=True)
class _Surfaces:
    """Every call is sent off before any result is read, so that Python and the likelihood each keep a core busy."""

    structure: PyTreeDef
    leaves: list[Leaves]
    ridge_penalty: RidgePenalty

    def __call__(self, which: np.ndarray, thetas: np.ndarray) -> Point:
        size = thetas.shape[1]
        pending = [
            block_derivatives(self.structure, self.leaves[i], theta, np.int32(len(theta)))
            for i, theta in zip(which, thetas, strict=True)
        ]
        by_site = -np.array([np.asarray(result[0]) for result in pending])
        derivatives = -np.array([np.asarray(result[1]) for result in pending])
        values = cast(float, by_site.sum(1))  # One for each search, where a lone point has a float.
        points = Point(thetas, values, derivatives[:, :size], derivatives[:, size:].reshape(-1, size, size), ())
        return self.ridge_penalty.take(which).added_to(points)
