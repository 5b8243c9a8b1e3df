"""The algebra of model terms: what `+ - : * / ^ %in%` mean outside any function call."""

import functools
from collections.abc import Iterable
from dataclasses import replace

from nmix_jax.data.formula.evaluate import named_arguments
from nmix_jax.data.formula.smooths import SMOOTHS
from nmix_jax.data.formula.syntax import Node
from nmix_jax.errors import InputError

MAX_TERMS = 1000
_MAX_PRODUCTS = 200_000  # bounds the work of powers of powers, whose results stay small
_AS_GROUPS = ("factor", "as.factor", "as.character", "ordered")

Product = frozenset[str]
"""The labels of the variables that a term multiplies."""


class ExpandedTerms:
    """A formula's tree written out as intercept, terms, offsets, smooths and `effects | groups` nodes.

    Terms are in R's order: by the number of variables, then as typed. Within a term, variables are in the
    order of their first mention in the formula.
    """

    def __init__(self, tree: Node) -> None:
        self.intercept = True
        self.offsets: dict[str, Node] = {}
        self.bars: list[Node] = []
        self.smooths: dict[str, Node] = {}
        self._variables: dict[str, Node] = {}
        self._products = 0
        found = sorted(self._sum(tree, added=True, outermost=True), key=len)
        self.terms = tuple(tuple(v for label, v in self._variables.items() if label in t) for t in found)

    def _sum(self, node: Node, added: bool, outermost: bool) -> list[Product]:
        """Expand a chain of `+` and `-`. Only an `outermost` one may hold 0, 1, offsets and random terms."""
        parts = []
        while node.kind == "binary" and node.head in ("+", "-"):
            parts.append((node.head == "+", node.args[1]))
            node = node.args[0]
        terms: list[Product] = []
        for plus, part in reversed([*parts, (True, node)]):
            while part.kind == "unary" and part.head in ("+", "-"):
                plus = plus == (part.head == "+")
                part = part.args[0]
            found = self._summand(part, added == plus, outermost)
            terms = _distinct(terms + found) if plus else _without(terms, set(found))
        return terms

    def _summand(self, node: Node, added: bool, outermost: bool) -> list[Product]:
        if not outermost:
            return self._product(node)
        if node.kind == "number" and float(node.head) in (0, 1):
            self.intercept = added == (float(node.head) == 1)
        elif node.kind == "call" and node.head == "offset":
            if not added:
                raise InputError(f"An offset cannot be subtracted. Write + offset(-({node.args[0].label})).")
            self.offsets[node.label] = node
        elif node.kind == "group" and _is_bar(node.args[0]) and added:
            self.bars.append(node.args[0])
        elif node.kind == "group":
            return self._sum(node.args[0], added, outermost)
        elif is_smooth(node):
            return self._smooth(node, added)
        else:
            return self._product(node)
        return []

    def _smooth(self, node: Node, added: bool) -> list[Product]:
        """Its fixed terms: any `by`, which gives the function its mean, and the straight part of `s()`."""
        if not added:
            raise InputError(f"{node.label} cannot be subtracted. Leave it out.")
        for part in filter(is_smooth, node.walk()[1:]):
            raise _not_alone(part)
        self.smooths[node.label] = node
        by = named_arguments(node).get("by")
        if by is not None and by.kind not in ("name", "call"):
            raise InputError(f"'by' in {node.label} must be a column or a function of one. Put arithmetic inside I().")
        terms = [] if by is None else self._product(by)
        if node.head == "s":
            self._variables.setdefault(node.label, node)
            terms.append(frozenset([node.label]))
        return terms

    def _product(self, node: Node) -> list[Product]:
        for part in filter(is_smooth, node.walk()):
            raise _not_alone(part)
        if node.kind == "name" and node.head == ".":
            raise InputError("'.' for all columns is not supported. Name the covariates.")
        if node.kind == "call" and node.head == "offset":
            raise InputError(f"{node.label} must be a term of its own, not part of an interaction.")
        if node.kind in ("name", "call"):
            self._variables.setdefault(node.label, node)
            return [frozenset([node.label])]
        if node.kind == "group":
            return self._sum(node.args[0], added=True, outermost=False)
        if node.kind == "string":
            raise InputError(f"{node.label} is text, not a column. Quote a column's name with `backticks`.")
        if node.kind == "number":
            raise InputError(f"The number {node.label} is not a term. Put arithmetic inside I(), as in I(x/100).")
        if _is_bar(node):
            raise InputError(f"Add a random term on its own and in brackets: + ({node.label}).")
        if node.head == "^":
            return self._power(node)
        if node.head not in (":", "*", "/", "%in%"):
            raise InputError(f"{node.label} is not a term. To compute it, write I({node.label}).")
        left, right = self._product(node.args[0]), self._product(node.args[1])
        if node.head == "/":
            return _distinct(left + self._crossed([Product().union(*left)], right))
        if node.head == "%in%":
            return self._crossed(left, [Product().union(*right)])
        return self._crossed(left, right) if node.head == ":" else _distinct(left + right + self._crossed(left, right))

    def _power(self, node: Node) -> list[Product]:
        base = self._product(node.args[0])
        exponent = node.args[1]
        order = float(exponent.head) if exponent.kind == "number" else 0.0
        # R reads a bare x^2 as x, which is never what was meant.
        if len(base) < 2 or order < 1 or not order.is_integer():
            raise InputError(f"Outside I(), '^' crosses terms, as in (a + b)^2. For a power, write I({node.label}).")
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            terms = self._crossed(base, terms)
        return terms

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            raise InputError("It has too many interactions to write out.")
        return _distinct(a | b for a in left for b in right)


def grouping_columns(node: Node) -> list[tuple[str, ...]]:
    """The groupings right of a `|`: one for `a` or `a:b`, and `a` then `a:b` for `a/b`."""
    return [tuple(variable.head for variable in term) for term in ExpandedTerms(_bare(node, node)).terms]


def _bare(node: Node, grouping: Node) -> Node:
    """Any column makes groups, so `factor(a)` is `a`, and `interaction(a, b)` is `a:b`."""
    unnamed = [arg for arg, keyword in zip(node.args, node.keywords, strict=False) if keyword is None]
    if node.kind == "call" and node.head in _AS_GROUPS and len(node.args) == 1:
        return _bare(node.args[0], grouping)
    if node.kind == "call" and node.head == "interaction":
        parts = (_bare(arg, grouping) for arg in unnamed)
        return functools.reduce(lambda left, right: Node("binary", ":", node.label, (left, right)), parts)
    if node.kind not in ("name", "group") and not (node.kind == "binary" and node.head in (":", "/")):
        raise InputError(f"Group a random term by columns, as in g, factor(g), a:b or a/b, not by {grouping.label}.")
    return replace(node, args=tuple(_bare(arg, grouping) for arg in node.args))


def is_smooth(node: Node) -> bool:
    return node.kind == "call" and node.head in SMOOTHS


def _not_alone(smooth: Node) -> InputError:
    return InputError(f"{smooth.label} must be a term of its own. To let it vary with something else, use by=.")


def _is_bar(node: Node) -> bool:
    return node.kind == "binary" and node.head in ("|", "||")


def _without(terms: list[Product], removed: set[Product]) -> list[Product]:
    return [term for term in terms if term not in removed]


def _distinct(terms: Iterable[Product]) -> list[Product]:
    found = list(dict.fromkeys(terms))
    if len(found) > MAX_TERMS:
        raise InputError(f"It expands to more than {MAX_TERMS:,} terms.")
    return found
