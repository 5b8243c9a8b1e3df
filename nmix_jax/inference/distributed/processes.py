"""Processes that each hold some of a survey's sites, and add up their likelihoods.

Every process runs the same search or sampler. Whatever it derives from its own sites alone is replaced by the
first process's value, so that all take the same steps. They talk in rounds, in which each sends one message to all.
A process that fails sends its error as its next message. One that dies breaks the connection, and one that is cut off
misses the heartbeat of `jax.distributed`, which then ends the rest.
"""

import base64
import contextlib
import contextvars
import json
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nmix_jax.errors import InputError

Tree = TypeVar("Tree")
Leaf = str | int | float | np.ndarray
EncodedLeaf = str | int | float | list

_PACKET = 4096  # Bytes. Packets of one size need one compilation.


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
    """All those of `jax.distributed`.

    Messages pass between their CPUs, as a sampler sends them while it occupies any accelerator.
    """

    def __init__(self) -> None:
        if not jax.distributed.is_initialized():
            raise InputError(
                "distributed=True needs jax.distributed.initialize() to be called first, in every process."
            )
        devices = {device.process_index: device for device in jax.devices("cpu")}
        self.size = len(devices)
        mesh = Mesh(np.array([devices[rank] for rank in range(self.size)]), "processes")
        self._divided = NamedSharding(mesh, PartitionSpec("processes"))
        self._replicate = jax.jit(_identity, out_shardings=NamedSharding(mesh, PartitionSpec()))
        self._listening = True  # Whether the others will take part in another round.
        # A barrier. The first round allows only 30 seconds to connect, and a process may still be reading its file.
        with multihost_utils.live_devices(jax.devices()):
            pass

    def gather(self, tree: Tree) -> list[Tree]:
        leaves, structure = jax.tree.flatten(tree)
        messages = self._round({"leaves": [_encode(leaf) for leaf in leaves]})
        for rank, message in enumerate(messages):
            if "error" in message:
                kind = InputError if message["input"] else RuntimeError
                raise kind(f"In process {rank}: {message['error']}")
        return [jax.tree.unflatten(structure, map(_decode, message["leaves"])) for message in messages]

    def announce(self, error: BaseException) -> None:
        """Tell the others of an error, unless they have stopped already."""
        with contextlib.suppress(RuntimeError):
            self._round({"error": str(error) or type(error).__name__, "input": isinstance(error, InputError)})

    def _round(self, message: dict) -> list[dict]:
        """Every process's message. Each is JSON, padded with spaces, and its first line break is its end."""
        if not self._listening:
            raise RuntimeError("The other processes have stopped, so the run cannot go on.")
        self._listening = False  # Should this round be cut short.
        unsent = json.dumps(message).encode() + b"\n"
        received = [b""] * self.size
        while not all(b"\n" in text for text in received):
            packets = self._all_gather(unsent[:_PACKET].ljust(_PACKET))
            received = [text + packet for text, packet in zip(received, packets, strict=True)]
            unsent = unsent[_PACKET:]
        messages = [json.loads(text) for text in received]
        self._listening = not any("error" in message for message in messages)
        return messages

    def _all_gather(self, packet: bytes) -> list[bytes]:
        own = np.frombuffer(packet, np.uint8)[None]
        try:
            packets = self._replicate(jax.make_array_from_process_local_data(self._divided, own))
            return [row.tobytes() for row in np.asarray(packets)]
        except (RuntimeError, ValueError) as error:
            raise RuntimeError("Another process has stopped answering, so the run cannot go on.") from error


def _identity(packets: jax.Array) -> jax.Array:
    return packets


def _encode(leaf: Leaf) -> EncodedLeaf:
    if isinstance(leaf, str | int | float):
        return leaf
    array = np.asarray(leaf)
    return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]


def _decode(leaf: EncodedLeaf) -> Leaf:
    if not isinstance(leaf, list):
        return leaf
    dtype, shape, text = leaf
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()


_current: contextvars.ContextVar[ProcessGroup] = contextvars.ContextVar("process group")


def current_group() -> ProcessGroup:
    return _current.get(None) or ProcessGroup()


@contextlib.contextmanager
def working_together(distributed: bool) -> Iterator[ProcessGroup]:
    """Make all of `jax.distributed`'s processes the current group. An error in one becomes an error in all."""
    if not distributed:
        yield ProcessGroup()
        return
    group = Processes()
    token = _current.set(group)
    try:
        yield group
        group.gather(())  # So that an error after the last message has a round to be heard in.
    except BaseException as error:
        group.announce(error)
        raise
    finally:
        _current.reset(token)
