"""From text in any encoding to UTF-8."""

import codecs
import re

from nmix_jax.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def to_utf8(data: bytes, encoding: str | None, file: str) -> bytes:
    """Text as UTF-8 with plain line feeds. A byte-order mark outranks `encoding`."""
    stated = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if stated is None and b"\0" in data[:2000]:
        even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
        if max(even, odd) > len(data[:2000]) / 4 > 4 * min(even, odd):
            stated = "utf-16-be" if even > odd else "utf-16-le"
    if stated is None and b"\0" in data:
        raise InputError(
            f"{file} is not a text table: it has a zero byte in line {_line(data, data.index(0))}. "
            "Save it as CSV, xlsx, Parquet or rds; if it is text, give its encoding=."
        )
    if stated is not None or not data.isascii():
        try:
            data = data.decode(stated or "utf-8").encode()
        except UnicodeDecodeError as error:
            if stated is not None:
                raise InputError(
                    f"{file} is not valid {stated} in line {_line(data, error.start)}. Give the right "
                    "encoding=, or save the file as UTF-8."
                ) from None
            data = _western(data, error.start, file).encode()
        except (LookupError, TypeError, ValueError):
            raise InputError(f"Unknown encoding {stated!r}. Try 'utf-8', 'cp1252' or 'cp1250'.") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _line(data: bytes, offset: int) -> int:
    return max(data.count(b"\n", 0, offset), data.count(b"\r", 0, offset)) + 1


def _western(data: bytes, offset: int, file: str) -> str:
    """Text that is not UTF-8, if it is plausibly Windows-1252. No file says which code page it is in."""
    place = f"line {_line(data, offset)}"
    start = max(offset - 20, 0)
    near = re.split(rb"[,;\t\r\n]", data[start:offset])[-1] + re.split(rb"[,;\t\r\n]", data[offset:][:20])[0]
    if re.search(rb"\xc3[\x80-\xbf]|\xe2\x80[\x90-\xa6]", data):
        raise InputError(f"{file} is UTF-8, but {place} is in another encoding. Retype that line.")
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        raise InputError(
            f"{file} is not UTF-8 (see {place}) and does not say what it is. Give its encoding=, such as "
            "'cp1250', 'cp1251', 'mac_roman' or 'shift_jis', or save it as UTF-8."
        )
    warn(
        f"{file} is not UTF-8, so it was read as Windows-1252: {place} has {near.decode('cp1252')!r}. "
        "If that is misspelt, give the right encoding=; encoding='cp1252' confirms it."
    )
    return data.decode("cp1252")
