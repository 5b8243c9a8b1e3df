"""Evaluate a formula's expressions over a table's columns, with nothing else in reach."""

import functools
import inspect
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nmix_jax.data.formula.syntax import Node
from nmix_jax.data.formula.transforms import FUNCTIONS, MAX_LIST
from nmix_jax.data.formula.values import (
    CallState,
    Value,
    as_factor,
    conform,
    constants,
    floats,
    integer,
    labels_of,
    number,
)
from nmix_jax.errors import InputError, unknown

CONSTANTS = {
    "pi": number(np.pi),
    "Inf": number(np.inf),
    **dict.fromkeys(["TRUE", "T", "True"], Value("logical", np.array(1.0))),
    **dict.fromkeys(["FALSE", "F", "False"], Value("logical", np.array(0.0))),
}
"""What these names mean when the table has no column so named."""

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_TESTS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    **dict.fromkeys(["&", "&&"], np.logical_and),
    **dict.fromkeys(["|", "||"], np.logical_or),
}
_IN_R = {"boundary_knots": "Boundary.knots", "ordered_result": "ordered_result", "from_": "from"}


def evaluate(node: Node, columns: Mapping[str, Value], states: dict[str, CallState]) -> Value:
    """The value of `node`. `states` holds what each call has learnt, by its label, and is filled if empty."""
    if node.kind == "name":
        return columns[node.head] if node.head in columns else CONSTANTS[node.head]
    if node.kind == "number":
        return number(float(node.head))
    if node.kind == "string":
        return Value("text", np.array(0), (node.head,))
    args = [evaluate(arg, columns, states) for arg in node.args]
    if node.kind == "group":
        return args[0]
    if node.kind == "unary":
        return _binary("==" if node.head == "!" else node.head, number(0), args[0])
    if node.kind == "binary":
        return _binary(node.head, *args)
    binding = _bind(node.head, node.keywords)
    if "x" in binding.names and args[binding.names.index("x")].is_list:
        raise InputError(f"{node.head}() needs a column or a single value, not a list.")
    state = [states.setdefault(node.label, {})] if binding.stateful else []
    pairs = list(zip(binding.names, args, strict=True))
    unnamed = [arg for name, arg in pairs if name is None]
    return FUNCTIONS[node.head](*state, *unnamed, **{name: arg for name, arg in pairs if name is not None})


def _binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol == ":":
        start = integer(left, "the start of a range", -(10**9), 10**9)
        stop = integer(right, "the end of a range", start - MAX_LIST, start + MAX_LIST)
        return number(np.linspace(start, stop, abs(stop - start) + 1))._replace(is_list=True)
    if symbol == "%in%":
        wanted = set(labels_of(right, "the right of %in%"))
        factor = as_factor(left)
        return Value("logical", factor.lookup(level in wanted for level in factor.levels), is_list=left.is_list)
    if symbol in _ARITHMETIC and left.is_list != right.is_list and not (left.per_row or right.per_row):
        return number(_ARITHMETIC[symbol](constants(left, symbol), constants(right, symbol)))._replace(is_list=True)
    if symbol in _ARITHMETIC:
        result = number(_ARITHMETIC[symbol](floats(left), floats(right)))
        shifted = symbol in ("+", "-") and (left.kind == "date") != (right.kind == "date")
        return result._replace(kind="date") if shifted else result
    if "date" in (left.kind, right.kind):
        left, right = (conform(side, "date") if side.labelled else side for side in (left, right))
    elif symbol in ("==", "!=") and (left.labelled or right.labelled):
        shared: dict[str, int] = {}
        left, right = _numbered(left, shared), _numbered(right, shared)
    a, b = floats(left), floats(right)
    return Value("logical", np.where(np.isnan(a) | np.isnan(b), np.nan, _TESTS[symbol](a, b)))


def _numbered(value: Value, shared: dict[str, int]) -> Value:
    """Labels replaced by their numbers in `shared`, so that two sides can be compared."""
    factor = as_factor(value)
    codes = factor.lookup(shared.setdefault(level, len(shared)) for level in factor.levels)
    return Value("number", codes, is_list=value.is_list)


class _Binding(NamedTuple):
    """Whether a function takes a state, and each argument's parameter (None to pass it by position)."""

    stateful: bool
    names: tuple[str | None, ...]


@functools.lru_cache(maxsize=1024)
def _bind(function: str, keywords: tuple[str | None, ...]) -> _Binding:
    """Match arguments as R does: names and unique prefixes first, then the others in order."""
    if function in ("te", "ti", "t2") or (function == "s" and keywords.count(None) > 1):
        raise InputError("A smooth takes one covariate. For a surface over two, use gp(x, y).")
    if function not in FUNCTIONS:
        raise unknown("function", function, FUNCTIONS)
    parameters = dict(inspect.signature(FUNCTIONS[function]).parameters)
    stateful = parameters.pop("state", None) is not None
    any_number = any(p.kind is p.VAR_POSITIONAL for p in parameters.values())
    if any_number:
        parameters = {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
        if None not in keywords or (any(keywords) and not parameters):
            raise InputError(f"{function}() takes one or more arguments, without names.")
    spelt = {_IN_R.get(name, name.replace("_", ".")): name for name in parameters}
    named: dict[str, str] = {}
    for keyword in filter(None, keywords):
        begun = [name for text, name in spelt.items() if text.startswith(keyword)]
        matches = [spelt[keyword]] if keyword in spelt else begun
        if len(matches) != 1:
            raise unknown(f"argument of {function}()", keyword, spelt)
        if matches[0] in named.values():
            raise InputError(f"{function}() is given {keyword!r} twice.")
        named[keyword] = matches[0]
    if any_number:
        return _Binding(stateful, tuple(named[keyword] if keyword else None for keyword in keywords))
    free = [n for n, p in parameters.items() if n not in named.values() and p.kind is not p.KEYWORD_ONLY]
    if keywords.count(None) > len(free):
        raise InputError(f"{function}() is given too many arguments. It takes: {', '.join(spelt)}.")
    names = tuple(named[keyword] if keyword else free.pop(0) for keyword in keywords)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in names:
            raise InputError(f"{function}() needs its argument {name!r}.")
    return _Binding(stateful, names)


def check_calls(tree: Node) -> None:
    """Refuse any call in `tree` that is not on the allow-list or has the wrong arguments."""
    for node in tree.walk():
        if node.kind == "call":
            _bind(node.head, node.keywords)
            if any(part.kind == "call" and part.head == "offset" for part in node.walk()[1:]):
                raise InputError(f"offset() must be a term of its own, not part of {node.label}.")


def named_arguments(call: Node) -> dict[str, Node]:
    """The arguments of a call, by the names of its function's parameters."""
    return {name: node for name, node in zip(_bind(call.head, call.keywords).names, call.args, strict=True) if name}


def constant_argument(arguments: Mapping[str, Node], name: str, default: float) -> float:
    """An argument that has to be one number."""
    if name not in arguments:
        return default
    reads = any(node.kind == "name" and node.head not in CONSTANTS for node in arguments[name].walk())
    if reads or (value := evaluate(arguments[name], {}, {})).kind != "number" or value.data.ndim:
        raise InputError(f"{name!r} must be a number.")
    return float(value.data)
