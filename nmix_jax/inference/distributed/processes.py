"""Processes that each hold some of a survey's sites, and add up their likelihoods.

Every process runs the same search or sampler. Whatever it derives from its own sites alone is replaced by the
first process's value, so that all take the same steps. Messages are small, and go through the key-value store
of `jax.distributed`, which unlike a collective operation can be polled: a process that dies is noticed.
"""

import base64
import contextlib
import contextvars
import itertools
import json
import threading
import time
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from nmix_jax.errors import InputError

PATIENCE = 30.0
"""Seconds without a sign of life after which a process is given up."""

Tree = TypeVar("Tree")
_rounds = itertools.count()


class ProcessGroup:
    """One process on its own. `Processes` has the same methods."""

    size = 1

    def gather(self, tree: Tree) -> list[Tree]:
        """Every process's value of a tree of arrays, numbers and strings."""
        return [tree]

    def agree(self, tree: Tree) -> Tree:
        """The first process's value."""
        return self.gather(tree)[0]


class Processes(ProcessGroup):
    def __init__(self) -> None:
        from jax._src.distributed import global_state  # JAX has no public handle on its key-value store.

        if global_state.client is None:
            raise InputError(
                "distributed=True needs jax.distributed.initialize() to be called first, in every process."
            )
        self._store: Any = global_state.client
        self.rank, self.size = global_state.process_id, global_state.num_processes
        self._prefix, self._sent, self.done = f"nmix_jax/{next(_rounds)}", 0, threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        with contextlib.suppress(RuntimeError):
            for count in itertools.count():
                self._store.key_value_set(f"{self._prefix}/alive/{self.rank}", str(count), allow_overwrite=True)
                if self.done.wait(0.5):
                    return

    def send(self, message: dict[str, Any]) -> None:
        self._store.key_value_set(f"{self._prefix}/said/{self._sent}/{self.rank}", json.dumps(message))
        if self._sent > 1:  # Everyone has answered the message before last, so has read it.
            self._store.key_value_delete(f"{self._prefix}/said/{self._sent - 2}/{self.rank}")
        self._sent += 1

    def _read(self, key: str) -> str | None:
        try:
            return str(self._store.blocking_key_value_get(f"{self._prefix}/{key}", 1000))
        except RuntimeError:
            time.sleep(0.01)
            return None

    def _receive(self, rank: int) -> Any:
        beat, heard = None, time.monotonic()
        while (text := self._read(f"said/{self._sent - 1}/{rank}")) is None:
            if (latest := self._read(f"alive/{rank}")) not in (None, beat):
                beat, heard = latest, time.monotonic()
            elif time.monotonic() - heard > PATIENCE * (1 if beat else 20):  # It may still be reading its file.
                raise RuntimeError(f"Process {rank} has stopped answering, so the run cannot go on.")
        message = json.loads(text)
        if "error" in message:
            raise (InputError if message["input"] else RuntimeError)(f"In process {rank}: {message['error']}")
        return message["leaves"]

    def gather(self, tree: Tree) -> list[Tree]:
        leaves, structure = jax.tree.flatten(tree)
        self.send({"leaves": [_encode(leaf) for leaf in leaves]})
        return [jax.tree.unflatten(structure, map(_decode, self._receive(rank))) for rank in range(self.size)]


def _encode(leaf: Any) -> Any:
    if isinstance(leaf, str | int | float):
        return leaf
    array = np.asarray(leaf)
    return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]


def _decode(leaf: Any) -> Any:
    return np.frombuffer(base64.b64decode(leaf[2]), leaf[0]).reshape(leaf[1]).copy() if isinstance(leaf, list) else leaf


_current: contextvars.ContextVar[ProcessGroup] = contextvars.ContextVar("team")


def current_group() -> ProcessGroup:
    return _current.get(None) or ProcessGroup()


@contextlib.contextmanager
def working_together(distributed: bool) -> Iterator[ProcessGroup]:
    """Make all of `jax.distributed`'s processes the current team. An error in one becomes an error in all."""
    if not distributed:
        yield ProcessGroup()
        return
    group = Processes()
    token = _current.set(group)
    try:
        yield group
    except BaseException as problem:
        with contextlib.suppress(RuntimeError):
            group.send({"error": str(problem) or type(problem).__name__, "input": isinstance(problem, InputError)})
        raise
    finally:
        _current.reset(token)
        group.done.set()
