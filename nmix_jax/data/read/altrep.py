"""R's lazy (ALTREP) vectors, such as 4:1 and as.character(x), which rdata's own constructors expand wrongly."""

from dataclasses import replace

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType


def _info(kind: RObjectType, flags: int = 0) -> RObjectInfo:
    return RObjectInfo(type=kind, object=False, attributes=False, tag=False, gp=flags, reference=0)


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, np.ndarray]:
    length, start, step = map(int, state.value)
    return _info(RObjectType.INT), (start + step * np.arange(length)).astype(np.int32)


def _deferred_strings(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """Numbers that R had not yet turned into text. A missing one stays missing."""
    numbers = state.value[0].value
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


CONSTRUCTORS = {
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _integer_sequence,
    b"deferred_string": _deferred_strings,
}
