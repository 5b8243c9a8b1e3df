"""From a file's name to its bytes, and what to say if a library cannot make sense of them."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath

from nmix_jax.errors import InputError, abridged, unknown

_COMPRESSION = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_DOCUMENT_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype", "content.xml", "result.json"}
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".rds", ".rdata", ".rda")
_ALWAYS_UNPACKED = 2**28
_MOST_EXPANSION = 500


def load(path: Path) -> bytes:
    """The contents of a file, uncompressed."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path)!r}. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot open {str(path)!r}: {getattr(error, 'strerror', error)}.") from None
    return _uncompressed(data, path.name)


def _uncompressed(data: bytes, file: str) -> bytes:
    for signature, module in _COMPRESSION.items():
        if re.match(signature, data):
            whole = io.BytesIO()
            with reading_as("a compressed file", file), import_module(module).open(io.BytesIO(data)) as stream:
                while whole.write(stream.read(2**24)):
                    require_modest(whole.tell(), len(data), file)
            return whole.getvalue()
    return data


def require_modest(unpacked: int, packed: int, file: str) -> None:
    """Refuse a file that unpacks as no table does, before it fills the memory."""
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_EXPANSION * packed):
        raise InputError(
            f"{file} unpacks to over {_ALWAYS_UNPACKED >> 20} MiB and {_MOST_EXPANSION} times its own size, so it is "
            "probably damaged. If it is not, save it without compression."
        )


def unzipped(data: bytes, wanted: str | None, file: str) -> tuple[bytes, str] | None:
    """The contents and name of the member of a zip file that is `wanted`, or of its only table.

    None if it is no zip file, or is a document in that form, as a workbook is.
    """
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    with reading_as("a zip file or workbook", file):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if _DOCUMENT_PARTS.intersection(archive.namelist()):
            return None
        paths = {
            member.filename: PurePosixPath(member.filename) for member in archive.infolist() if not member.is_dir()
        }
        names = [name for name, path in paths.items() if not any(part.startswith((".", "__")) for part in path.parts)]
        if wanted is None:
            likely = [name for name in names if name.lower().endswith(_TABLES)] or names
        elif not (likely := [name for name in names if wanted in (name, paths[name].name, paths[name].stem)]):
            raise unknown(f"file in {file}", wanted, names)
        if len(likely) != 1:
            held = f"several files: {abridged(map(repr, likely), 20)}. Choose one with table=" if likely else "no file"
            raise InputError(f"{file} holds {held}.")
        require_modest(archive.getinfo(likely[0]).file_size, len(data), file)
        name = f"{paths[likely[0]].name} in {file}"
        return _uncompressed(archive.read(likely[0]), name), name


@contextmanager
def reading_as(kind: str, file: str) -> Iterator[None]:
    """Blame the file for any error within. No format's library has one type of error for a damaged file."""
    try:
        yield
    except (InputError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A library written in Rust reports a panic as no ordinary exception.
        detail = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(f"{file} cannot be read as {kind} ({detail}). Save it again, or export it as CSV.") from error
