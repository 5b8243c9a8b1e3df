"""A whole survey's likelihood as one pure function, for code that is compiled around it."""

from collections.abc import Callable, Sequence
from typing import Any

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
from nmix_jax.models.blocks import NEGLIGIBLE, Block
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Plan
from nmix_jax.models.parameter import Values

_TIGHT = range(257, 20_000)
"""The numbers of counts for which blocks are cut to fit. A tiny survey is as quick in the standard blocks, where
others like it reuse the compiled sampler, and a large one needs them to fit the caches and to use every device."""
_DIVIDED = PartitionSpec("blocks")


class JoinedLikelihood(eqx.Module):
    """Blocks of one shape are stacked and looped over, so each shape is compiled once.

    Attributes:
        stacks: For each shape, the blocks' inputs and their sites' positions, along a first axis.
        sites: The number of sites in the survey.
        mesh: The devices that the stacks are divided between, if there are several.
    """

    stacks: tuple[tuple[Inputs, Any], ...]
    sites: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        design: Design,
        blocks: Sequence[Block],
        coordinates: Coordinates | None,
        lookups: Sequence[Lookup],
        devices: Sequence[Any] = (),
    ) -> "JoinedLikelihood":
        alike: dict[Any, list[tuple[Inputs, np.ndarray]]] = {}
        for inputs, block in zip(block_inputs(design, blocks, coordinates, lookups), blocks, strict=True):
            leaves, structure = jax.tree.flatten(inputs)
            alike.setdefault((structure, *map(np.shape, leaves)), []).append((inputs, block.sites))
        mesh = Mesh(np.array(devices), "blocks") if len(devices) > 1 and len(blocks) > 1 else None
        for group in alike.values():
            inputs, sites = group[0]
            idle = eqx.tree_at(lambda x: x.real, inputs, np.zeros_like(inputs.real)), sites
            group += [idle] * (-len(group) % (len(devices) if mesh else 1))
        stacks = tuple(jax.tree.map(lambda *parts: np.stack(parts), *group) for group in alike.values())
        return cls(stacks, len(design.survey.sites), mesh)

    def placed(self) -> "JoinedLikelihood":
        """With its arrays on the devices."""
        return jax.device_put(self, self.mesh and NamedSharding(self.mesh, _DIVIDED))

    def __call__(self, theta: Array, effects: Array, probe: Array | None = None) -> Float[Array, " sites"]:
        shared, result = (theta, effects, probe), jnp.zeros(self.sites, theta.dtype)
        evaluate: Any = _stack_values
        if self.mesh:
            specs = (_DIVIDED, PartitionSpec())
            evaluate = jax.shard_map(evaluate, mesh=self.mesh, in_specs=specs, out_specs=_DIVIDED, check_vma=False)
        for stack in self.stacks:
            result = result.at[stack[1]].add(evaluate(stack, shared))
        return result


def _stack_values(stack: tuple[Inputs, Array], shared: tuple[Array, Array, Array | None]) -> Array:
    theta, effects, probe = shared

    def one(block: tuple[Inputs, Array]) -> Array:
        inputs, sites = block
        return inputs.at(inputs.eta(theta, effects), 0.0 if probe is None else probe[sites]).astype(theta.dtype)

    if len(stack[1]) == 1:
        return one(jax.tree.map(lambda x: x[0], stack))[None]
    # Recomputing each block for its gradient keeps memory at one block's worth.
    return jax.lax.map(one if stack[0].likelihood.light else jax.checkpoint(one), stack)


class Coverage:
    """A `JoinedLikelihood` whose range of N is checked at draws of the parameters, and widened when it fails.

    `require` sees each layout before it is taken, and may refuse it with a `TooWideError`.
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
        self.joined = JoinedLikelihood.of(design, self.blocks, coordinates, effect_lookups(design), jax.local_devices())

    def _each(self, function: Any, draws: Draws) -> np.ndarray:
        with jax.enable_x64(True):
            joined, thetas = self.joined.placed(), map(self.problem.coordinates.position, draws.coefficients)
            return np.array([np.asarray(function(joined, *at)) for at in zip(thetas, draws.effects, strict=True)])

    def missed(self, draws: Draws) -> np.ndarray:
        """The share of each site's likelihood left out at each draw."""
        if not any(block.likelihood.bounded for block in self.blocks):
            return np.zeros((len(draws.coefficients), 1))
        return np.nan_to_num(self._each(_missed, draws), nan=np.inf, posinf=np.inf)

    def widen(self, draws: Draws, missed: np.ndarray) -> None:
        values, worst = draws.values(self.problem, int(missed.max(1).argmax())), missed.max(0)
        self._lay_out(Plan(values, self._tight, previous=tuple((block, worst[block.sites]) for block in self.blocks)))

    def by_site(self, draws: Draws) -> np.ndarray:
        """Each site's log-likelihood at each draw."""
        some = draws.representatives(self.problem, 20)
        while (missed := self.missed(some)).max() > 1e4 * NEGLIGIBLE:
            self.widen(some, missed)
        return self._each(_by_site, draws)


_by_site = quick_jit(JoinedLikelihood.__call__)


@quick_jit
def _missed(joined: JoinedLikelihood, theta: Array, effects: Array) -> Array:
    return jax.grad(lambda probe: joined(theta, effects, probe).sum())(jnp.zeros(joined.sites))
