"""Read R's expression syntax into a small tree.

Formulas come from saved files too, so their text never reaches Python's own parser or `eval`. The tree can
hold only names, numbers, strings, operators and calls by name: there is no attribute, index or assignment.
"""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nmix_jax.errors import InputError

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f\u0900-\u0e7f]*"  # the ranges add combining marks
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?:(?:splines|stats|base|lubridate)::)?(?P<name>{_NAME})
    |`(?P<quoted>[^`]+)`
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%%|%/%|\*\*|\|\||&&|[<>=!]=|[-+*/^:<>!&|~(),=])
    |(?P<other>\S)""",
    re.VERBOSE,
)
# R's operators, from the loosest binding to the tightest.
_BINARY = {
    **dict.fromkeys(["|", "||"], 1),
    **dict.fromkeys(["&", "&&"], 2),
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], 4),
    **dict.fromkeys(["+", "-"], 5),
    **dict.fromkeys(["*", "/"], 6),
    **dict.fromkeys(["%in%", "%%", "%/%"], 7),
    ":": 8,
    "^": 10,
}
_UNARY = {"!": 3, "-": 9, "+": 9}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}
MAX_LENGTH = 10_000


@dataclass(frozen=True, eq=False)
class Node:
    """One piece of an expression. `label` is its text, spaced as R prints it, and identifies it."""

    kind: Literal["name", "number", "string", "call", "unary", "binary", "group"]
    head: str
    label: str
    args: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()

    def walk(self) -> list["Node"]:
        """This node and all below it, in typed order."""
        found = []
        pending = [self]
        while pending:
            found.append(pending.pop())
            pending.extend(reversed(found[-1].args))
        return found


def quote(name: str) -> str:
    """A column's name as a formula spells it: in backticks unless it is a plain name."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def parse(text: str) -> Node:
    """The tree of a one-sided formula, whose leading `~` is optional."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"It is longer than {MAX_LENGTH:,} characters.")
    reader = _Reader(text)
    reader.accept("~")
    if any(token.symbol == "~" for token in reader.tokens):
        raise InputError(
            "It has a left-hand side or a second '~'. Give each parameter its own one-sided formula, "
            "such as '~ elev + forest'."
        )
    if len(reader.tokens) == 1:
        raise InputError("It is empty. Write '~ 1' for a constant.")
    tree = reader.expression(0)
    if len(reader.tokens) > 1:
        raise reader.unexpected()
    return tree


class _Token(NamedTuple):
    """`kind` is the name of a group in `_TOKEN`, or "end"."""

    kind: str
    text: str
    position: int

    @classmethod
    def of(cls, match: re.Match[str]) -> "_Token":
        kind = str(match.lastgroup)
        return cls(kind, "^" if match[0] == "**" else match[kind], match.start())

    @property
    def symbol(self) -> str:
        """The text of an operator, bracket or comma, and otherwise nothing."""
        return self.text if self.kind == "symbol" else ""


class _Reader:
    """A precedence-climbing parser over a stack of tokens, the next one on top."""

    def __init__(self, text: str) -> None:
        self.tokens = [*map(_Token.of, _TOKEN.finditer(text)), _Token("end", "", len(text))][::-1]

    def accept(self, symbol: str) -> bool:
        """Consume the next token if it is `symbol`."""
        found = self.tokens[-1].symbol == symbol
        if found:
            self.tokens.pop()
        return found

    def unexpected(self) -> InputError:
        """The error for a next token that cannot stand where it does."""
        kind, text, position = self.tokens[-1]
        if kind == "end":
            return InputError("It ends too soon: a term or a closing ')' is missing.")
        hint = ""
        if kind == "other" and text in "`'\"":
            hint = " The quote is not closed."
        elif text == "=":
            hint = " Compare with '=='."
        elif kind != "symbol" or text == ",":
            hint = " Join terms with '+', and put a column name with spaces or symbols in `backticks`."
        return InputError(f"Unexpected {text!r} at character {position + 1}.{hint}")

    def expression(self, floor: int) -> Node:
        """An operand and every following operator that binds more tightly than `floor`."""
        left = self.operand()
        while _BINARY.get(self.tokens[-1].symbol, 0) > floor:
            symbol = self.tokens.pop().symbol
            right = self.expression(
                _BINARY[symbol] - 1 if symbol == "^" else _BINARY[symbol]
            )  # ^ groups from the right
            joint = symbol if symbol in _UNSPACED else f" {symbol} "
            left = Node("binary", symbol, left.label + joint + right.label, (left, right))
        return left

    def operand(self) -> Node:
        """A literal, name, call, bracketed expression or signed operand."""
        kind, text, _ = self.tokens[-1]
        if kind in ("end", "other") or (kind == "symbol" and text != "(" and text not in _UNARY):
            raise self.unexpected()
        self.tokens.pop()
        if kind == "number":
            return Node("number", text.rstrip("L"), text)
        if kind == "string":
            return Node("string", text[1:-1], text if '"' in text[1:-1] else f'"{text[1:-1]}"')
        if kind == "name" and self.accept("("):
            return self.call(text)
        if kind != "symbol":
            return Node("name", text, quote(text))
        if text in _UNARY:
            inner = self.expression(_UNARY[text])
            return Node("unary", text, text + inner.label, (inner,))
        inner = self.expression(0)
        if not self.accept(")"):
            raise self.unexpected()
        return Node("group", "(", f"({inner.label})", (inner,))

    def call(self, function: str) -> Node:
        """The arguments of `function`, whose opening bracket has been read."""
        args: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(")"):
            if args and not self.accept(","):
                raise self.unexpected()
            keyword = None
            if self.tokens[-1].kind == "name" and self.tokens[-2].symbol == "=":
                keyword = self.tokens.pop().text
                self.tokens.pop()
            keywords.append(keyword)
            args.append(self.expression(0))
        shown = (f"{key} = {arg.label}" if key else arg.label for key, arg in zip(keywords, args, strict=True))
        return Node("call", function, f"{function}({', '.join(shown)})", tuple(args), tuple(keywords))
