"""From a file's name to its bytes, and what to say if a library cannot make sense of them."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from nmix_jax.errors import InputError

_COMPRESSION = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}


def load(path: Path) -> bytes:
    """The contents of a file, uncompressed."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path)!r}. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot open {str(path)!r}: {getattr(error, 'strerror', error)}.") from None
    for signature, module in _COMPRESSION.items():
        if re.match(signature, data):
            with reading_as("a compressed file", path.name), import_module(module).open(io.BytesIO(data)) as stream:
                return stream.read()
    return data


@contextmanager
def reading_as(kind: str, file: str) -> Iterator[None]:
    """Blame the file for any error within. No format's library has one type of error for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(f"{file} cannot be read as {kind} ({detail}). Save it again, or export it as CSV.") from error
