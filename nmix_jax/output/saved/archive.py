"""The container: a ZIP file that holds one JSON record, and a .npy member for each of its arrays."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.files import PathLike, replacing

FORMAT = "nmix_jax"
VERSION = 2
RECORD = "result.json"

_BROKEN_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
_BROKEN_CONTENT = (ValueError, TypeError, LookupError, OverflowError, SyntaxError)

Kind = TypeVar("Kind")


class Fields:
    """One object of the record. A field that is absent, or of the wrong type or shape, is a `ValueError`."""

    def __init__(self, values: Mapping[str, Any], archive: zipfile.ZipFile) -> None:
        self.values, self._archive = values, archive

    def get(self, name: str, kind: type[Kind]) -> Kind:
        value = self.values.get(name)
        if type(value) is not kind:
            raise ValueError(f"its field {name!r} is {'of the wrong type' if name in self.values else 'missing'}")
        return value

    def optional(self, name: str, kind: type[Kind]) -> Kind | None:
        return None if self.values.get(name) is None else self.get(name, kind)

    def number(self, name: str) -> float:
        value = self.values.get(name)
        return float(value) if type(value) is int or value in ("inf", "-inf", "nan") else self.get(name, float)

    def texts(self, name: str) -> list[str]:
        if not all(isinstance(item, str) for item in self.get(name, list)):
            raise ValueError(f"its field {name!r} is not a list of text")
        return self.values[name]

    def part(self, name: str) -> "Fields":
        return Fields(self.get(name, dict), self._archive)

    def parts(self, name: str) -> list["Fields"]:
        return [Fields(dict(item), self._archive) for item in self.get(name, list)]

    def array(self, name: str, *shape: int | None, kinds: str = "f") -> np.ndarray:
        """An array with one of these NumPy type codes, and this shape, in which None is any length."""
        array = np.lib.format.read_array(io.BytesIO(self._archive.read(self.get(name, str))), allow_pickle=False)
        fits = array.ndim == len(shape) and all(want in (None, n) for want, n in zip(shape, array.shape, strict=True))
        if not fits or array.dtype.kind not in kinds:
            raise ValueError(f"its array {name!r} has the wrong type or shape")
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def write_archive(record: Mapping[str, Any], path: PathLike) -> None:
    """Write a record of JSON values and arrays, whole or not at all. The same record gives the same bytes."""
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_split({"format": FORMAT, "version": VERSION, **record}, "", arrays), indent=1, allow_nan=False)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_member(RECORD), text)
        for name, array in arrays.items():
            with archive.open(_member(name), "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED
    member.external_attr = 0o644 << 16
    return member


def _split(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as strict JSON. Each array goes into `arrays`, and leaves its member's name behind."""
    if isinstance(value, np.ndarray):
        arrays[name := f"{place[1:]}.npy"] = value
        return name
    if isinstance(value, Mapping):
        return {key: _split(item, f"{place}/{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_split(item, f"{place}/{at}", arrays) for at, item in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def open_archive(path: PathLike) -> Iterator[Fields]:
    """The record of a saved file. Whatever goes wrong in the block is an `InputError` that names the file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"Cannot load {source}: {'it is not a file' if source.exists() else 'there is no such file'}.")
    try:
        with source.open("rb") as stream:
            if stream.read(2) != b"PK":
                raise _foreign()
            with zipfile.ZipFile(stream) as archive:
                yield _record(archive)
    except InputError as problem:
        raise InputError(f"Cannot load {source}. {problem}") from None
    except PermissionError as problem:
        raise InputError(f"Cannot load {source}: {problem.strerror}.") from None
    except _BROKEN_ZIP:
        raise InputError(f"Cannot load {source}: it is damaged or incomplete. Copy it again, or refit.") from None
    except _BROKEN_CONTENT as problem:
        raise InputError(f"Cannot load {source}: it is damaged ({problem}). Copy it again, or refit.") from None


def _record(archive: zipfile.ZipFile) -> Fields:
    values = json.loads(archive.read(RECORD)) if RECORD in archive.namelist() else None
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise _foreign()
    record = Fields(values, archive)
    if (version := record.get("version", int)) > VERSION:
        raise InputError(
            f"It is in format {version}, from nmix_jax {values.get('written_by')}, and this release reads formats up "
            f"to {VERSION}. Upgrade nmix_jax."
        )
    return record


def _foreign() -> InputError:
    return InputError("It is not a saved fit or posterior, as written by nmix_jax.save or nmix fit --save.")
