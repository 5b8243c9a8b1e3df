"""A whole survey's likelihood as one pure function, for code that is compiled around it."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.inference.objective.coordinates import Coordinates
from nmix_jax.inference.objective.inputs import Inputs, Lookup, block_inputs, effect_lookups
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.models.blocks import Block, bounded
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.devices import devices
from nmix_jax.models.model import Plan
from nmix_jax.models.parameter import Values
from nmix_jax.models.truncation import Miss, Tolerance, nan_as_failure, widen_until_it_holds

_TIGHT = range(257, 20_000)
"""The numbers of counts for which blocks are cut to fit. A tiny survey is as quick in the standard blocks, where
others like it reuse the compiled sampler, and a large one needs them to fit the caches and to use every device."""
_DIVIDED = PartitionSpec("blocks")

Results = TypeVar("Results")


class Stack(NamedTuple):
    """The inputs of blocks of one shape, and their sites' positions in the survey, along a first axis."""

    inputs: Inputs
    sites: np.ndarray | Array

    def map(self, function: Callable[["Stack"], Results], in_loop: Callable | None = None) -> Results:
        """`function` of each block, stacked likewise. If there are several, `in_loop` transforms it first."""
        if len(self.sites) == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], self)))
        return jax.lax.map(in_loop(function) if in_loop else function, self)


class JoinedLikelihood(eqx.Module):
    """Blocks of one shape are stacked and looped over, so each shape is compiled once.

    Attributes:
        stacks: One for each shape.
        sites: The number of sites in the survey.
        mesh: The devices that the stacks are divided between, if there are several.
    """

    stacks: tuple[Stack, ...]
    sites: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        design: Design,
        blocks: Sequence[Block],
        coordinates: Coordinates | None,
        lookups: Sequence[Lookup],
        devices: Sequence[jax.Device] = (),
    ) -> "JoinedLikelihood":
        alike: dict[Hashable, list[Stack]] = {}
        for inputs, block in zip(block_inputs(design, blocks, coordinates, lookups), blocks, strict=True):
            leaves, structure = jax.tree.flatten(inputs)
            alike.setdefault((structure, *map(np.shape, leaves)), []).append(Stack(inputs, block.sites))
        mesh = Mesh(np.array(devices), "blocks") if len(devices) > 1 and len(blocks) > 1 else None
        for group in alike.values():
            inputs, sites = group[0]
            idle = Stack(eqx.tree_at(lambda x: x.real, inputs, np.zeros_like(inputs.real)), sites)
            group += [idle] * (-len(group) % (len(devices) if mesh else 1))
        stacks = tuple(jax.tree.map(lambda *parts: np.stack(parts), *group) for group in alike.values())
        return cls(stacks, len(design.survey.sites), mesh)

    def placed(self) -> "JoinedLikelihood":
        """With its arrays on the devices."""
        return jax.device_put(self, self.mesh and NamedSharding(self.mesh, _DIVIDED))

    def __call__(self, theta: Array, effects: Array) -> Float[Array, " sites"]:
        """Each site's log-likelihood."""
        return self._by_site(_block_values, jnp.zeros(self.sites, theta.dtype), theta, effects)

    def checked(self, theta: Array, effects: Array) -> Float[Array, "2 sites"]:
        """Each site's log-likelihood, and the share of it missed."""
        return self._by_site(_block_checked, jnp.zeros((self.sites, 2), theta.dtype), theta, effects).T

    def _by_site(self, of_block: Callable[..., Array], total: Array, theta: Array, effects: Array) -> Array:
        def of_stack(stack: Stack, shared: tuple[Array, Array]) -> Array:
            # Recomputing each block for its gradient keeps memory at one block's worth.
            in_loop = None if stack.inputs.likelihood.light else jax.checkpoint
            return stack.map(lambda block: of_block(block.inputs, *shared).astype(total.dtype), in_loop)

        evaluate = of_stack
        if self.mesh:
            specs = (_DIVIDED, PartitionSpec())
            evaluate = jax.shard_map(of_stack, mesh=self.mesh, in_specs=specs, out_specs=_DIVIDED, check_vma=False)
        for stack in self.stacks:
            total = total.at[stack.sites].add(evaluate(stack, (theta, effects)))
        return total


def _block_values(inputs: Inputs, theta: Array, effects: Array) -> Float[Array, " sites"]:
    return inputs.at(inputs.eta(theta, effects))


def _block_checked(inputs: Inputs, theta: Array, effects: Array) -> Float[Array, "sites 2"]:
    results = inputs.likelihood.checked(inputs.eta(theta, effects), len(inputs.real))
    return jnp.where(inputs.real[:, None], jnp.stack(results, -1), 0)


_values = quick_jit(JoinedLikelihood.__call__)
checked = quick_jit(JoinedLikelihood.checked)


class Coverage:
    """A `JoinedLikelihood` whose range of N is checked at draws of the parameters, and widened when it fails.

    `require` sees the blocks before they are taken, and may refuse them with a `TooWideError`.
    """

    blocks: list[Block]
    joined: JoinedLikelihood

    def __init__(
        self, problem: Problem, values: Values, require: Callable[[list[Block]], None] = lambda blocks: None
    ) -> None:
        self.problem = problem
        self._require = require
        self._tight = len(problem.design.rows) in _TIGHT
        self._lay_out(Plan(values, self._tight))

    def _lay_out(self, plan: Plan) -> None:
        model, design, coordinates, _ = self.problem
        blocks = model.blocks(design, plan)
        self._require(blocks)
        self.blocks = blocks
        self.joined = JoinedLikelihood.of(design, self.blocks, coordinates, effect_lookups(design), devices())

    def _each(self, function: Callable[..., Array], draws: Draws) -> np.ndarray:
        thetas = map(self.problem.coordinates.position, draws.coefficients)
        with jax.enable_x64(True):
            joined = self.joined.placed()
            return np.array([np.asarray(function(joined, *at)) for at in zip(thetas, draws.effects, strict=True)])

    def miss(self, draws: Draws) -> Miss:
        """The most that each site missed at any of the draws, with the values at the worst draw."""
        missed = np.zeros((1, self.joined.sites))
        if bounded(self.blocks):
            missed = nan_as_failure(self._each(checked, draws)[:, 1])
        worst = missed.max(0)
        shares = [worst[block.sites] for block in self.blocks]
        return Miss(shares, draws.values(self.problem, int(missed.max(1).argmax())))

    def widen(self, miss: Miss) -> None:
        self._lay_out(Plan(miss.values, self._tight, previous=tuple(zip(self.blocks, miss.shares, strict=True))))

    def by_site(self, draws: Draws) -> np.ndarray:
        """Each site's log-likelihood at each draw."""
        some = draws.representatives(self.problem, 20)
        widen_until_it_holds(lambda: self.miss(some), self.widen, Tolerance.DRAWS)
        return self._each(_values, draws)
