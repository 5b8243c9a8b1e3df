"""numpyro's No-U-Turn sampler, with each chain on its own thread.

A chain advances in short compiled runs. Between them it reports progress, can be interrupted, and can be saved.
The draws do not depend on where the runs end, as the random state travels with the chain.
"""

import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc

from nmix_jax.inference.bayes.target import Target
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.progress import Progress
from nmix_jax.models.compiling import cores, quick_jit

STATISTICS = ("diverging", "energy", "lp", "acceptance_rate", "n_steps", "step_size")
_LONGEST_RUN = 128
_RUN_SECONDS = 0.5


class Settings(NamedTuple):
    warmup: int
    target_accept: float


def _kernels(target: Target, settings: Settings, z: Array, key: Array) -> tuple[Any, Any]:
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
def _begin(target: Target, settings: Settings, z: Array, key: Array) -> list[Array]:
    return jax.tree.leaves(_kernels(target, settings, z, key)[0])


@functools.partial(quick_jit, static_argnums=1)
def _advance(target: Target, settings: Settings, leaves: list[Array], steps: int) -> tuple[list[Array], Array]:
    """The state after `steps` transitions, and for each a row of z and then the `STATISTICS`."""
    example, transition = _kernels(target, settings, jnp.zeros(target.frame.size), jax.random.PRNGKey(0))

    def step(i: Array, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        new = transition(carried[0])
        statistics = (
            new.diverging,
            new.energy,
            -new.potential_energy,
            new.accept_prob,
            new.num_steps,
            new.adapt_state.step_size,
        )
        return new, carried[1].at[i].set(jnp.concatenate([new.z, jnp.array(statistics, new.z.dtype)]))

    rows = jnp.zeros((_LONGEST_RUN, target.frame.size + len(STATISTICS)))
    state, rows = jax.lax.fori_loop(0, steps, step, (jax.tree.unflatten(jax.tree.structure(example), leaves), rows))
    return jax.tree.leaves(state), rows


def run_chains(
    target: Target,
    settings: Settings,
    shape: tuple[int, int],
    rng: np.random.Generator,
    checkpoint: Checkpoint,
    name: str,
) -> np.ndarray:
    """The rows of `_advance` after the warm-up, shaped (chains, draws, ...)."""
    chains, total, stop = shape[0], settings.warmup + shape[1], threading.Event()
    # Chains start apart, so that R-hat means something, but within the bulk of the normal approximation.
    starts, keys = rng.uniform(-1, 1, (chains, target.frame.size)), rng.integers(0, 2**32, (chains, 2), np.uint32)
    target = target.placed()
    states = [jax.device_get(_begin(target, settings, z, key)) for z, key in zip(starts, keys, strict=True)]
    _advance(target, settings, states[0], 0)

    def chain(number: int) -> np.ndarray:
        rows, *state = checkpoint.recall(f"{name}, chain {number}") or [
            np.empty((0, starts.shape[1] + len(STATISTICS))),
            *states[number],
        ]
        done, steps = len(rows), 1
        rows = np.concatenate([rows, np.empty((total - done, rows.shape[1]))])
        progress.advance(done)
        with jax.enable_x64(True):
            while done < total and not stop.is_set():
                began, steps = time.perf_counter(), min(steps, total - done)
                state, new = jax.device_get(_advance(target, settings, state, steps))
                rows[done : done + steps], done = new[:steps], done + steps
                checkpoint.keep(f"{name}, chain {number}", [rows[:done], *state])
                progress.advance(steps)
                steps = int(
                    np.clip(steps * _RUN_SECONDS / (time.perf_counter() - began), 1, min(2 * steps, _LONGEST_RUN))
                )
        return rows[settings.warmup :]

    with (
        Progress("Sampling", chains * total, "draw") as progress,
        ThreadPoolExecutor(min(chains, cores()) if target.alone else 1) as pool,
    ):
        try:
            return np.stack(list(pool.map(chain, range(chains))))
        finally:
            stop.set()
