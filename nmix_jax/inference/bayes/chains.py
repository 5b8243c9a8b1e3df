"""Markov chains, each on its own thread.

A chain advances in short runs. Between them it reports progress, can be interrupted, and can be saved.
The draws do not depend on where the runs end, as the random state travels with the chain.
"""

import threading
import time

import jax
import numpy as np

from nmix_jax.inference.bayes.emulated import Corrected
from nmix_jax.inference.bayes.nuts import LONGEST_RUN, Nuts
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.progress import Progress
from nmix_jax.models.devices import cores, threads

_RUN_SECONDS = 0.5


def run_chains(
    kernel: Nuts | Corrected, shape: tuple[int, int], rng: np.random.Generator, checkpoint: Checkpoint, name: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """After the warm-up: the draws of z, chain after chain, and each statistic shaped (chains, draws)."""
    chains, draws = shape
    total = kernel.warmup + draws
    stop = threading.Event()
    # Chains start apart, so that R-hat means something, but within the bulk of the normal approximation.
    starts = rng.uniform(-1, 1, (chains, kernel.size))
    keys = rng.integers(0, 2**32, (chains, 2), np.uint32)
    states = [kernel.begin(z, key) for z, key in zip(starts, keys, strict=True)]
    nothing = np.empty((0, kernel.size + len(kernel.statistics)))

    def chain(number: int) -> np.ndarray:
        rows, *state = checkpoint.recall(f"{name}, chain {number}") or [nothing, *states[number]]
        done = len(rows)
        steps = 1
        rows = np.concatenate([rows, np.empty((total - done, rows.shape[1]))])
        progress.advance(done)
        with jax.enable_x64(True):
            while done < total and not stop.is_set():
                began = time.perf_counter()
                steps = min(steps, total - done)
                state, rows[done : done + steps] = kernel.advance(state, steps)
                done += steps
                checkpoint.keep(f"{name}, chain {number}", [rows[:done], *state])
                progress.advance(steps)
                pace = steps / (time.perf_counter() - began)
                steps = int(np.clip(pace * _RUN_SECONDS, 1, min(2 * steps, LONGEST_RUN)))
        return rows[kernel.warmup :]

    with (
        Progress("Sampling", chains * total, "draw") as progress,
        threads(min(chains, cores()) if kernel.alone else 1) as each,
    ):
        try:
            kept = np.stack(list(each(chain, range(chains))))
        finally:
            stop.set()
    z, statistics = np.split(kept, [kernel.size], -1)
    return z.reshape(-1, kernel.size), dict(zip(kernel.statistics, np.moveaxis(statistics, -1, 0), strict=True))
