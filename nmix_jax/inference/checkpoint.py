"""Saving a long run as it goes, so that it can be resumed after being killed."""

import hashlib
import json
import threading
import time
import zipfile
from collections.abc import Sequence
from typing import Self

import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, replacing, writable
from nmix_jax.inference.objective.problem import Problem

_PAUSE = 5.0  # Seconds between saves, unless saving is slow.


class Checkpoint:
    """Named lists of arrays in one .npz file, tied to the run that wrote them. With no path it keeps nothing.

    As a context manager it saves on the way out, whatever the reason.
    """

    def __init__(self, path: PathLike | None, problem: Problem, *settings: object) -> None:
        self._path = None if path is None else writable(path)
        self._parts: dict[str, list[np.ndarray]] = {}
        self._lock = threading.Lock()
        self._due = time.monotonic() + _PAUSE
        if self._path is not None:
            self._run = _fingerprint(problem, settings)
            if self._path.exists():
                self._read()

    def _read(self) -> None:
        assert self._path is not None
        try:
            with np.load(self._path, allow_pickle=False) as saved:
                contents = json.loads(str(saved["contents"]))
                same_run = contents["run"] == self._run
                self._parts = {name: [saved[f"{name} {i}"] for i in range(n)] for name, n in contents["parts"].items()}
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._path} exists and is not a checkpoint. Choose another file name.") from None
        if not same_run:
            raise InputError(
                f"{self._path} is the checkpoint of a run with other data, model, settings or seed. "
                "Delete it, or choose another file name."
            )

    def recall(self, name: str) -> list[np.ndarray] | None:
        return self._parts.get(name)

    def settle(self, name: str, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """What was saved under this name, or else these arrays, which are kept from now on."""
        if name not in self._parts:
            self.keep(name, arrays)
        return self._parts.get(name, list(arrays))

    def generator(self, rng: np.random.Generator) -> np.random.Generator:
        """A generator that repeats on resuming, even if no seed was given."""
        return np.random.default_rng(self.settle("seed", [rng.integers(2**63, size=2)])[0])

    def keep(self, name: str, arrays: Sequence[object]) -> None:
        """Remember these, and save everything if it is time to. They must not change afterwards."""
        if self._path is not None:
            with self._lock:
                self._parts[name] = [np.asarray(array) for array in arrays]
                if time.monotonic() > self._due:
                    self._save()

    def _save(self) -> None:
        assert self._path is not None
        began = time.monotonic()
        contents = json.dumps({"run": self._run, "parts": {name: len(part) for name, part in self._parts.items()}})
        arrays: dict = {f"{name} {i}": x for name, part in self._parts.items() for i, x in enumerate(part)}
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, contents=contents, **arrays)
        self._due = time.monotonic() + max(_PAUSE, 20 * (time.monotonic() - began))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._path is not None:
            with self._lock:
                self._save()


def _fingerprint(problem: Problem, settings: tuple[object, ...]) -> str:
    model, design, _, fixed = problem
    digest = hashlib.sha256(repr((model, model.options(), fixed, settings)).encode())
    arrays = [design.counts, design.site, design.season, *(effects.codes for effects in design.effects.values())]
    arrays += [design.effects[name].entries()[1] for name in design.covariance.bases]
    for array in (*arrays, *(x for predictor in design.predictors.values() for x in predictor.fitted())):
        digest.update(array.tobytes())
    return digest.hexdigest()
