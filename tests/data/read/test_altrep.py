"""R's lazy vectors, in files laid out here as R's serialize.c lays them out. The answers are what R prints."""

import struct

import pytest

from nmix_jax.data.read.formats import read_columns

NA_INTEGER = -(2**31)
NA_REAL = struct.unpack(">d", bytes.fromhex("7ff00000000007a2"))[0]


def words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def integers(*values):
    return words(13, len(values), *values)


def reals(*values):
    return words(14, len(values)) + struct.pack(f">{len(values)}d", *values)


def characters(text):
    return words(0x40009, len(text)) + text.encode()


def lazy(kind, state):
    symbols = b"".join(words(2, 1) + characters(name) for name in (kind, "base"))
    return words(238) + symbols + words(2) + integers(13) + words(254) + state + words(254)


def as_character(vector):
    return lazy("deferred_string", words(2) + vector + integers(0))


def data_frame(column, rows):
    attributes = {
        "names": words(16, 1) + characters("x"),
        "class": words(16, 1) + characters("data.frame"),
        "row.names": integers(NA_INTEGER, -rows),
    }
    tagged = b"".join(words(0x402, 1) + characters(name) + value for name, value in attributes.items())
    return b"X\n" + words(3, 0x40300, 0x30500, 5) + b"UTF-8" + words(0x313, 1) + column + tagged + words(254)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (lazy("compact_intseq", reals(4, 4, -1)), [4, 3, 2, 1]),
        (lazy("compact_intseq", reals(3, -1, 1)), [-1, 0, 1]),
        (lazy("compact_realseq", reals(3, 2, -1)), [2, 1, 0]),
        (as_character(integers(100000, NA_INTEGER)), ["100000", "missing"]),
        (as_character(reals(1, NA_REAL, 0.1 + 0.2, 1e5, 123456)), ["1", "missing", "0.3", "1e+05", "123456"]),
        (as_character(lazy("compact_intseq", reals(3, 3, -1))), ["3", "2", "1"]),
        (lazy("wrap_integer", words(2) + lazy("compact_intseq", reals(2, 2, -1)) + integers(0, 0)), [2, 1]),
    ],
    ids=range(7),
)
def test_lazy_columns_are_expanded_as_in_r(tmp_path, column, expected):
    (tmp_path / "lazy.rds").write_bytes(data_frame(column, len(expected)))
    assert read_columns(tmp_path / "lazy.rds", [])[0]["x"].fillna("missing").tolist() == expected
