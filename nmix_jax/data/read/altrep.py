"""R's lazy (ALTREP) vectors, such as 4:1 and as.character(x), which rdata's own constructors expand wrongly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType

_MOST_NUMBERS = 10**8
_MOST_STRINGS = 10**7


def _info(kind: RObjectType, flags: int = 0) -> RObjectInfo:
    return RObjectInfo(type=kind, object=False, attributes=False, tag=False, gp=flags, reference=0)


class _Sequences:
    """Expands sequences such as 4:1. A few bytes can describe billions of numbers, so one file has an allowance."""

    def __init__(self) -> None:
        self.numbers = 0

    def __call__(self, kind: RObjectType, state: RObject) -> tuple[RObjectInfo, np.ndarray]:
        length, start, step = state.value
        self.numbers += max(int(length), 0)
        if self.numbers > _MOST_NUMBERS:
            raise ValueError(f"its sequences hold over {_MOST_NUMBERS:,} numbers")
        values = start + step * np.arange(int(length))
        return _info(kind), values.astype(np.int32 if kind == RObjectType.INT else np.float64, copy=False)


def _deferred_strings(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """Numbers that R had not yet turned into text. A missing one stays missing."""
    numbers = state.value[0].value
    if len(numbers) > _MOST_STRINGS:
        raise ValueError(f"it has over {_MOST_STRINGS:,} numbers in one vector of text")
    scientific_penalty = int(state.value[1].value[0])
    missing = RObject(info=_info(RObjectType.CHAR, CharFlags.ASCII), value=None, attributes=None)
    strings = [
        missing if number is None else replace(missing, value=_as_character(number, scientific_penalty).encode())
        for number in np.ma.masked_where(np.isnan(np.ma.getdata(numbers)), numbers).tolist()
    ]
    return _info(RObjectType.STR), strings


def _as_character(number: float, scientific_penalty: int) -> str:
    """As R writes it: 15 significant digits, in the shorter notation."""
    if isinstance(number, int):
        return str(number)
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + scientific_penalty else fixed


def constructors() -> dict[bytes, Callable[[RObject], tuple[RObjectInfo, object]]]:
    """For the parser of one file."""
    sequences = _Sequences()
    return {
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
        **DEFAULT_ALTREP_MAP,
        b"compact_intseq": partial(sequences, RObjectType.INT),
        b"compact_realseq": partial(sequences, RObjectType.REAL),
        b"deferred_string": _deferred_strings,
    }
