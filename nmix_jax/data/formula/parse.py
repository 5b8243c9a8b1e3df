"""Formulas as R users type them, expanded into terms.

The term algebra is done here and not by formulaic: importing formulaic takes about a quarter of a second,
which every run of the command would pay, and its parser hands the inside of each call to Python.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field

from nmix_jax.data.formula.evaluate import CONSTANTS, check_calls
from nmix_jax.data.formula.syntax import Node, parse, quote
from nmix_jax.data.formula.terms import ExpandedTerms, grouping_columns
from nmix_jax.errors import InputError, unknown


@dataclass(frozen=True)
class Formula:
    """A parsed one-sided formula. Two are equal when their text and parameter are.

    Attributes:
        text: The formula as given.
        parameter: What it models, as named in error messages.
        intercept: Whether it has an intercept.
        terms: The fixed terms in column order, each as the variables that it multiplies.
        offsets: The `offset()` calls.
        random: The groupings' random terms.
        smooths: The `s()` and `gp()` calls. The former are among `terms` too, for their straight parts.
    """

    text: str
    parameter: str
    intercept: bool = field(compare=False, repr=False)
    terms: tuple[tuple[Node, ...], ...] = field(compare=False, repr=False)
    offsets: tuple[Node, ...] = field(compare=False, repr=False)
    random: tuple["Bar", ...] = field(compare=False, repr=False)
    smooths: tuple[Node, ...] = field(compare=False, repr=False)

    @property
    def has_random_terms(self) -> bool:
        return bool(self.random or self.smooths)

    @property
    def random_labels(self) -> tuple[str, ...]:
        """As formula text, the random terms that are not among `term_labels`."""
        return (*(call.label for call in self.smooths if call.head == "gp"), *(bar.label for bar in self.random))

    @functools.cached_property
    def term_labels(self) -> tuple[str, ...]:
        """The fixed terms, without intercept and offsets. Each is valid formula text."""
        return tuple(map(_term_label, self.terms))

    @property
    def offset_labels(self) -> tuple[str, ...]:
        """The offsets as formula text, such as `offset(log(area))`."""
        return tuple(offset.label for offset in self.offsets)

    @functools.cached_property
    def _names(self) -> tuple[str, ...]:
        variables = [variable for term in self.terms for variable in term] + list(self.offsets)
        return tuple(dict.fromkeys(n.head for v in variables for n in v.walk() if n.kind == "name"))

    def fixed_columns(self, available: Iterable[str]) -> tuple[str, ...]:
        """The columns among `available` that the fixed terms and offsets read."""
        names = list(available)
        return self._require([n for n in self._names if n in names or n not in CONSTANTS], names)

    def columns(self, available: Iterable[str]) -> tuple[str, ...]:
        """The columns among `available` that the formula reads, random terms included.

        Raises:
            InputError: The formula uses a name that is not available.
        """
        names = list(available)
        used = self.fixed_columns(names)
        for term in self.random:
            used += term.effects.fixed_columns(names) + self._require(term.groups, names)
        read = [node.head for call in self.smooths for node in call.walk() if node.kind == "name"]
        used += self._require([name for name in read if name in names or name not in CONSTANTS], names)
        return tuple(dict.fromkeys(used))

    def _require(self, used: Iterable[str], available: list[str]) -> tuple[str, ...]:
        for name in used:
            if name not in available:
                raise self.error(unknown("column", name, available))
        return tuple(used)

    def error(self, problem: object) -> InputError:
        """An error that says which formula has the `problem`."""
        return _located(self.text, self.parameter, problem)


@dataclass(frozen=True)
class Bar:
    """`effects` that vary between the combinations of the `groups` columns, as in `(1 + x | a:b)`."""

    effects: Formula
    groups: tuple[str, ...]

    @property
    def label(self) -> str:
        """The term as formula text, such as `(1 | site)`."""
        return f"({self.effects.text.removeprefix('~ ')} | {':'.join(map(quote, self.groups))})"


def parse_formula(text: str, parameter: str) -> Formula:
    """Parse a one-sided formula such as `"~ elev + I(elev^2)"`. Results are cached.

    Args:
        text: The formula. The leading `~` is optional.
        parameter: What the formula models, such as `"abundance"`, for error messages.

    Raises:
        InputError: `text` is not a string, has a left-hand side, or is not a valid formula.
    """
    if not isinstance(text, str):
        raise InputError(
            f"The {parameter} formula must be a string such as '~ elev + forest', not {type(text).__name__}."
        )
    return _parse(text, parameter)


@functools.lru_cache(maxsize=1024)
def _parse(text: str, parameter: str) -> Formula:
    try:
        tree = parse(text)
        check_calls(tree)
        found = ExpandedTerms(tree)
        random = dict.fromkeys(term for bar in found.bars for term in _random_terms(bar, parameter))
    except InputError as problem:
        raise _located(text, parameter, problem) from None
    except RecursionError:
        raise _located(text, parameter, "It is nested too deeply.") from None
    offsets = tuple(found.offsets.values())
    return Formula(text, parameter, found.intercept, found.terms, offsets, tuple(random), tuple(found.smooths.values()))


def _random_terms(bar: Node, parameter: str) -> list[Bar]:
    """The terms that one `effects | groups` stands for, once `||` and nesting are written out."""
    found = ExpandedTerms(bar.args[0])
    if found.bars or found.offsets or found.smooths:
        raise InputError(f"The random term ({bar.label}) cannot hold an offset, a smooth or another random term.")
    labels = [_term_label(term) for term in found.terms]
    if not labels and not found.intercept:
        raise InputError(f"The random term ({bar.label}) has no effects.")
    if bar.head == "||":
        slopes = [f"0 + {label}" for label in labels]
        texts = ["1", *slopes] if found.intercept else slopes
    else:
        texts = [" + ".join(["1" if found.intercept else "0", *labels])]
    return [Bar(_parse(f"~ {text}", parameter), groups) for groups in grouping_columns(bar.args[1]) for text in texts]


def _term_label(term: tuple[Node, ...]) -> str:
    return ":".join(variable.label for variable in term)


def _located(text: str, parameter: str, problem: object) -> InputError:
    shown = text if len(text) <= 200 else text[:200] + "..."
    return InputError(f"In the {parameter} formula {shown!r}: {problem}")
