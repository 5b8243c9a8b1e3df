"""Writing a file whole or not at all, and knowing it again."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nmix_jax.errors import InputError

PathLike = str | os.PathLike[str]

_MARK = "user.nmix_jax.output"


def writable(path: PathLike) -> Path:
    """`path`, checked to be somewhere that a file can go. Call it before long work, too."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {target}: it is not an ordinary file.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place only if the block succeeds."""
    target = writable(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as problem:
        raise InputError(f"Cannot write {target}: {problem.strerror or problem}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def mark(path: Path, kind: str) -> None:
    """Record the file's kind and a hash of its contents in an extended attribute, where the system has those."""
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.setxattr(path, _MARK, _fingerprint(path, kind))


def is_marked(path: Path, kind: str) -> bool:
    """Whether the file was marked as this kind, and has not changed since."""
    try:
        return hasattr(os, "getxattr") and os.getxattr(path, _MARK) == _fingerprint(path, kind)
    except OSError:
        return False


def _fingerprint(path: Path, kind: str) -> bytes:
    return f"{kind} {hashlib.sha256(path.read_bytes()).hexdigest()}".encode()
