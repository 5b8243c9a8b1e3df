"""Parsing: terms, random terms, and what a formula may not be."""

import re

import pytest

from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.errors import InputError


def parse(text):
    return parse_formula(text, "abundance")


@pytest.mark.parametrize(
    ("text", "labels", "intercept"),
    [
        ("~ 1", (), True),
        ("b:a + c + a", ("c", "a", "b:a"), True),
        ("~ -1 + a * b", ("a", "b", "a:b"), False),
        ("~ 0 + a + 1", ("a",), True),
        ("~ (a + b + c)^2 - b:c", ("a", "b", "c", "a:b", "a:c"), True),
        ("~ a + b %in% a", ("a", "a:b"), True),
        ("~ I(x ** 2) + I(x^2) + offset(z) + (1|g)", ("I(x^2)",), True),
        ("~ `c d` +\n splines::ns(x,df=3)", ("`c d`", "ns(x, df = 3)"), True),
    ],
)
def test_terms(text, labels, intercept):
    assert (parse(text).term_labels, parse(text).intercept) == (labels, intercept)
    assert all(parse(label).term_labels == (label,) for label in labels)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("(1|g)", ["(1 | g)"]),
        ("(x|g)", ["(1 + x | g)"]),
        ("(0 + x|g)", ["(0 + x | g)"]),
        ("(x||g)", ["(1 | g)", "(0 + x | g)"]),
        ("(1|a/b)", ["(1 | a)", "(1 | a:b)"]),
        ("(1|a:`b c`) + (1|g) + (1|g)", ["(1 | a:`b c`)", "(1 | g)"]),
    ],
)
def test_random_terms(text, labels):
    formula = parse(f"~ z + {text}")
    assert [term.label for term in formula.random] == labels
    assert formula.term_labels == ("z",)
    assert formula.intercept
    assert parse(" + ".join(labels)).random == formula.random


def test_columns_cover_offsets_and_random_terms():
    formula = parse("~ sin(pi * a) + offset(log(b)) + (c | d:e)")
    assert formula.columns(iter("edcbaz")) == tuple("abcde")
    assert formula.columns([*"abcde", "pi"]) == ("pi", *"abcde")
    assert formula.random[0].groups == ("d", "e")


def test_unknown_column_is_named_with_a_suggestion():
    with pytest.raises(InputError, match=r"abundance.*'elve'.*Did you mean 'elev'"):
        parse("~ elve").columns(["elev", "forest"])


def test_formulas_are_cached_and_hashable():
    assert parse("~ a") is parse("~ a")
    assert len({parse("~ a"), parse("~ a"), parse_formula("~ a", "detection")}) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "must be a string"),
        (["a"], "must be a string"),
        ("", "empty"),
        ("count ~ a", "left-hand side"),
        ("~ a ~ b", "second '~'"),
        ("~ a +", "ends too soon"),
        ("~ log(a", "ends too soon"),
        ("~ a)", "Unexpected ')'"),
        ("~ wood height", "backticks"),
        ("~ `a", "not closed"),
        ("~ a + a^2", "I(a^2)"),
        ("~ a/100", "inside I()"),
        ("~ a > 2", "I(a > 2)"),
        ("~ .", "Name the covariates"),
        ("~ sqr(a)", "Did you mean 'sqrt'"),
        ("~ poly(a, order = 2)", "'order'"),
        ("~ sqrt(a, b)", "too many"),
        ("~ log()", "needs its argument"),
        ("~ a:offset(b)", "term of its own"),
        ("~ I(offset(b))", "term of its own"),
        ("~ a - offset(b)", "cannot be subtracted"),
        ("~ 1 | g", "in brackets"),
        ("~ (1 | log(g))", "by columns"),
        ("~ (0 | g)", "no effects"),
        ("~ eval('1')", "Unknown function"),
        ("~ np.log(a)", "Unknown function"),
        ("~ I(a).real", "Unexpected"),
        ("~ I(a[0])", "Unexpected"),
        ("~ {a}", "Unexpected"),
        pytest.param("(" * 2000 + "a" + ")" * 2000, "too deeply", id="deep"),
        pytest.param("a+" * 6000 + "a", "longer than", id="long"),
        ("*".join("abcdefghijklmnop"), "more than 1,000 terms"),
        ("((a+b+c+d+e+f+g+h+i)^9)^500", "too many interactions"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        parse(text)
    assert "abundance" in str(caught.value)
