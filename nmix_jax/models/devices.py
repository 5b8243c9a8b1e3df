"""Where the blocks run: on which devices, how large they may be there, and on how many threads."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

_MEMORY_FOR_A_CPU_BLOCK = 2**28  # Bytes: a few times what the largest takes, with its Hessian.
_UNKNOWN_MEMORY = 2**32
_MOST_SCALE = 64

Item = TypeVar("Item")
Result = TypeVar("Result")


def devices() -> list[jax.Device]:
    """The one that `jax.default_device` names, or else all of this process's."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def block_scale() -> int:
    """How many times larger than on a CPU a block may be: a power of two.

    A CPU is quickest on blocks that fit its caches. An accelerator idles unless they fill much of its memory.
    """
    device = devices()[0]
    if device.platform == "cpu":
        return 1
    memory = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return min(1 << max((memory // _MEMORY_FOR_A_CPU_BLOCK).bit_length() - 1, 0), _MOST_SCALE)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def threads(count: int) -> Iterator[Callable[[Callable[[Item], Result], Iterable[Item]], Iterable[Result]]]:
    """A `map` on this many threads, with the caller's precision and default device, which they would not have."""
    if count <= 1:
        yield map
        return
    double = jax.enable_x64.value
    device = jax.default_device.value

    def run(function: Callable[[Item], Result], item: Item) -> Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(count) as pool:
        yield lambda function, items: pool.map(run, itertools.repeat(function), items)
