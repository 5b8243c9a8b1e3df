"""numpyro's No-U-Turn sampler, in short compiled runs."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState, hmc

from nmix_jax.inference.bayes.target import Frame
from nmix_jax.models.compiling import quick_jit

State = list[np.ndarray]

LONGEST_RUN = 128


class Settings(NamedTuple):
    warmup: int
    target_accept: float


class Density(Protocol):
    """A tree of arrays that can be sampled."""

    @property
    def frame(self) -> Frame: ...

    def potential(self, z: Array) -> Array: ...


def _kernels(target: Density, settings: Settings, z: Array, key: Array) -> tuple[HMCState, Callable]:
    """The first state and the transition. numpyro's transition works only after its set-up has been traced."""
    begin, transition = hmc(lambda z: target.potential(z), algo="NUTS")
    state = begin(
        z,
        settings.warmup,
        step_size=0.5,
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        rng_key=key,
    )
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state), transition


@functools.partial(quick_jit, static_argnums=1)
def _begin(target: Density, settings: Settings, z: Array, key: Array) -> list[Array]:
    return jax.tree.leaves(_kernels(target, settings, z, key)[0])


@functools.partial(quick_jit, static_argnums=1)
def _advance(target: Density, settings: Settings, leaves: list[Array], steps: int) -> tuple[list[Array], Array]:
    """The state after `steps` transitions, and for each a row of z and then `Nuts.statistics`."""
    example, transition = _kernels(target, settings, jnp.zeros(target.frame.size), jax.random.PRNGKey(0))

    def step(i: Array, carried: tuple[HMCState, Array]) -> tuple[HMCState, Array]:
        state, rows = carried
        new = transition(state)
        statistics = (
            new.diverging,
            new.energy,
            -new.potential_energy,
            new.accept_prob,
            new.num_steps,
            new.adapt_state.step_size,
        )
        return new, rows.at[i].set(jnp.concatenate([new.z, jnp.array(statistics, new.z.dtype)]))

    rows = jnp.zeros((LONGEST_RUN, target.frame.size + len(Nuts.statistics)))
    state = jax.tree.unflatten(jax.tree.structure(example), leaves)
    state, rows = jax.lax.fori_loop(0, steps, step, (state, rows))
    return jax.tree.leaves(state), rows


class Nuts:
    """The kernel of a chain. It is `alone` if it needs no other process or device, so that chains can run at once."""

    statistics = ("diverging", "energy", "lp", "acceptance_rate", "n_steps", "step_size")

    def __init__(self, target: Density, settings: Settings, alone: bool = True) -> None:
        self._arguments = (target, settings)
        self.alone = alone
        self.size = target.frame.size
        self.warmup = settings.warmup

    def begin(self, z: np.ndarray, key: np.ndarray) -> State:
        state = jax.device_get(_begin(*self._arguments, z, key))
        return self.advance(state, 0)[0]  # Compiled here, and not by every chain's thread at once.

    def advance(self, state: State, steps: int) -> tuple[State, np.ndarray]:
        """The state after up to `LONGEST_RUN` transitions, and a row for each."""
        state, rows = jax.device_get(_advance(*self._arguments, state, steps))
        return state, rows[:steps]

    def tuned(self, z: np.ndarray, key: np.ndarray) -> State:
        """The state after the warm-up."""
        state = self.begin(z, key)
        for done in range(0, self.warmup, LONGEST_RUN):
            state, _ = self.advance(state, min(LONGEST_RUN, self.warmup - done))
        return state
