"""A whole survey's likelihood as one pure function, for code that is compiled around it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design import Design
from nmix_jax.inference.coordinates import Coordinates
from nmix_jax.inference.inputs import Inputs, Lookup, block_inputs, effect_lookups
from nmix_jax.inference.problem import Draws, Problem
from nmix_jax.models.blocks import NEGLIGIBLE, Block
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Plan
from nmix_jax.models.parameter import Values

_TINY = 256


class Whole(eqx.Module):
    """Blocks of one shape are stacked and looped over, so each shape is compiled once.

    Attributes:
        stacks: For each shape, the blocks' inputs and their sites' positions, along a first axis.
        sites: The number of sites in the survey.
    """

    stacks: tuple[tuple[Inputs, Any], ...]
    sites: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, design: Design, blocks: Sequence[Block], coordinates: Coordinates | None, lookups: Sequence[Lookup]
    ) -> "Whole":
        alike: dict[Any, list[tuple[Inputs, np.ndarray]]] = {}
        for inputs, block in zip(block_inputs(design, blocks, coordinates, lookups), blocks, strict=True):
            leaves, structure = jax.tree.flatten(inputs)
            alike.setdefault((structure, *map(np.shape, leaves)), []).append((inputs, block.sites))
        stacks = tuple(jax.tree.map(lambda *parts: np.stack(parts), *group) for group in alike.values())
        return cls(stacks, len(design.survey.sites))

    def __call__(self, theta: Array, effects: Array, probe: Array | None = None) -> Float[Array, " sites"]:
        def one(block: tuple[Inputs, Array]) -> Array:
            inputs, sites = block
            return inputs.at(inputs.eta(theta, effects), 0.0 if probe is None else probe[sites]).astype(theta.dtype)

        result = jnp.zeros(self.sites, theta.dtype)
        for stack in self.stacks:
            # Recomputing each block for its gradient keeps memory at one block's worth.
            alone = len(stack[1]) == 1
            values = (
                one(jax.tree.map(lambda x: x[0], stack))[None] if alone else jax.lax.map(jax.checkpoint(one), stack)
            )
            result = result.at[stack[1]].add(values)
        return result


class Coverage:
    """A `Whole` whose range of N is checked at draws of the parameters, and widened when it fails."""

    blocks: list[Block]
    whole: Whole

    def __init__(self, problem: Problem, values: Values) -> None:
        self.problem = problem
        # A tiny survey is as quick in the standard blocks, and then others like it reuse the compiled sampler.
        self._tight = len(problem.design.rows) > _TINY
        self._lay_out(Plan(values, self._tight))

    def _lay_out(self, plan: Plan) -> None:
        model, design, coordinates, _ = self.problem
        self.blocks = model.blocks(design, plan)
        self.whole = Whole.of(design, self.blocks, coordinates, effect_lookups(design))

    def _each(self, function: Any, draws: Draws) -> np.ndarray:
        with jax.enable_x64(True):
            whole, thetas = jax.device_put(self.whole), map(self.problem.coordinates.position, draws.coefficients)
            return np.array([np.asarray(function(whole, *at)) for at in zip(thetas, draws.effects, strict=True)])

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


_by_site = quick_jit(Whole.__call__)


@quick_jit
def _missed(whole: Whole, theta: Array, effects: Array) -> Array:
    return jax.grad(lambda probe: whole(theta, effects, probe).sum())(jnp.zeros(whole.sites))
