"""Which columns of a wide table hold the counts, and the season, visit and category that each one's name gives it."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from nmix_jax.data.tables.dates import YEAR
from nmix_jax.data.tables.source import as_names, find, listed, require, tidy
from nmix_jax.errors import InputError, unknown

Columns = str | Sequence[str]
"""Column names in order, or the prefix that they share."""

AXES = ("season", "visit", "category")

_GAP = "[._ /-]*"
_NUMBERED = re.compile(r"(.*?[^\d._ -])[._ -]*([0-9]{1,9})")
_FURTHER = rf"(?![0-9]){_GAP}([^\W\d_]*){_GAP}([0-9]{{1,12}})"
_EDGE = r"([0-9]+(?:\.[0-9]+)?)"
_RANGE = re.compile(rf"(\D*?){_GAP}[(\[]?{_EDGE} ?(?:-|–|to|,|_|\.) ?{_EDGE}[)\]]? ?([a-z]*)", re.IGNORECASE)
_AXIS_WORDS = {
    **dict.fromkeys(["s", "t", "season", "year", "yr", "period", "session"], "season"),
    **dict.fromkeys(["v", "r", "j", "visit", "rep", "pass", "occ", "occasion", "round", "survey"], "visit"),
    **dict.fromkeys(["b", "d", "h", "band", "bin", "dc", "dist", "history"], "category"),
}
_COUNT_WORDS = ("y", "count", "counts")
_LENGTHS = ("", "m", "km")
_TIME_UNIT = re.compile("s|h|hrs?|(?:sec|min|hour|day)[a-z]*")
_WINTER = re.compile(rf"(\D*)({YEAR})[/–-]((?:[0-9]{{2}}){{1,2}})")


class Across(NamedTuple):
    """The count columns of a wide table.

    Attributes:
        names: The columns.
        labels: For each axis that runs across them, each column's label.
        numbers: The numbers in each column's name, one to an axis, by which covariates are matched to it.
        breaks: The edges of the distance bands, if the names give them.
        units: Those of the breaks, if the names give them.
    """

    names: list[str]
    labels: dict[str, list[str]]
    numbers: list[tuple[int, ...]]
    breaks: tuple[float, ...] = ()
    units: str = ""


class Parts(NamedTuple):
    """A name such as y.2004.v1: its prefix, its numbers as written, and the word before each number."""

    prefix: str
    digits: tuple[str, ...]
    words: tuple[str, ...]

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(map(int, self.digits))


def parts_of(name: str, numbers: int | None = None) -> Parts | None:
    """The parts of a name that ends in this many numbers; by default all that it has, up to three."""
    numbers = numbers or len(re.findall("[0-9]+", name))
    pattern = rf"(.*?){_GAP}(?<![0-9])([0-9]{{1,12}}){_FURTHER * (numbers - 1)}"
    if not 0 < numbers <= len(AXES) or len(name) > 200 or (found := re.fullmatch(pattern, name)) is None:
        return None
    prefix, *rest = found.groups()
    words = (_words(prefix)[-1], *(word.casefold() for word in rest[1::2]))
    return Parts(prefix, tuple(rest[::2]), words)


def _words(prefix: str) -> list[str]:
    return re.split("[._ -]+", prefix.casefold())


def families(names: Iterable[str]) -> dict[str, list[tuple[int, str]]]:
    """Columns with one number, such as y.1, y_2 and Y3, in order, by the lower case of their prefix."""
    found: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            found.setdefault(match[1].casefold(), []).append((int(match[2]), name))
    return {prefix: sorted(members) for prefix, members in found.items()}


def groups(names: Iterable[str]) -> dict[str, list[str]]:
    """Columns with any numbers or a range, by the lower case of what comes first. Those with most numbers win."""
    found: dict[str, list[tuple[tuple[float, ...], str]]] = {}
    for name in names:
        if parts := parts_of(name):
            found.setdefault(parts.prefix.casefold(), []).append((parts.numbers, name))
    result = {}
    for prefix, members in found.items():
        most = max(len(numbers) for numbers, _ in members)
        result[prefix] = [name for numbers, name in sorted(members) if len(numbers) == most]
    spans: dict[str, list[tuple[float, str]]] = {}
    for name in names:
        if span := _RANGE.fullmatch(name):
            spans.setdefault(span[1].casefold(), []).append((float(span[2]), name))
    for prefix, starts in spans.items():
        if _ranges(chain := [name for _, name in sorted(starts)]):
            result[prefix] = chain
    return result


def _ranges(names: Sequence[str]) -> tuple[tuple[float, ...], str] | None:
    """The edges and the unit of names such as 0-25m, 25-50m, if each range begins where the last one ended."""
    spans = [span for name in names if (span := _RANGE.fullmatch(name))]
    if len(spans) < max(len(names), 2) or any(float(a[3]) != float(b[2]) for a, b in pairwise(spans)):
        return None
    edges = (float(spans[0][2]), *(float(span[3]) for span in spans))
    return (edges, spans[-1][4].casefold()) if all(a < b for a, b in pairwise(edges)) else None


def _are_histories(digits: Sequence[str]) -> bool:
    alike = len({len(own) for own in digits}) == 1 and len(set(digits)) >= 3
    return alike and all(re.fullmatch("[01]{2,}", own) for own in digits)


def _are_years(digits: Sequence[str]) -> bool:
    return all(re.fullmatch(YEAR, own) for own in digits)


def evident_visits(names: Iterable[str]) -> str | None:
    """The prefix of the one family of numbered columns that can only be the counts, if there is one."""
    found = {prefix: members for prefix, members in families(names).items() if len(members) > 1}
    if len(found.get("x", ())) == len(found.get("y", ())) == 2:
        del found["y"]  # x1, y1, x2, y2 are the ends of a transect.
    for prefixes in (_COUNT_WORDS, ("c", "visit", "pass")):
        if present := [prefix for prefix in prefixes if prefix in found]:
            return present[0] if len(present) == 1 else None
    return None


def evident_counts(names: Collection[str]) -> str | None:
    """That prefix, or else the one of columns that are evidently seasons, bands or histories. It may be empty."""
    if (prefix := evident_visits(names)) is not None:
        return prefix
    found = {prefix: members for prefix, members in groups(names).items() if len(members) > 1}
    ends = len(found.get("x", ())) == len(found.get("y", ())) == 2 and "y" in families(names)
    named = [prefix for prefix in found if _words(prefix)[0] in _COUNT_WORDS and not (prefix == "y" and ends)]
    likely = named or [prefix for prefix, members in found.items() if _only_counts_are_so_named(prefix, members)]
    return likely[0] if len(likely) == 1 else None


def named_axis(prefix: str, names: Collection[str]) -> str | None:
    """The season or category, if columns with one number say that it is one, as `y.band1` and `count_year1` do."""
    axis = _AXIS_WORDS.get(_words(prefix)[-1])
    return axis if axis != "visit" and prefix in families(names) else None


def _only_counts_are_so_named(prefix: str, members: list[str]) -> bool:
    if prefix in ("", "band", "bin", "dc"):
        return True
    if _ranges(members):
        return prefix in ("x", "c", "d", "dist", "distance")
    parts = [parts for name in members if (parts := parts_of(name))]
    first = [own.digits[0] for own in parts]
    if len(parts[0].digits) > 1:
        return prefix in ("x", "c", "n") or _AXIS_WORDS.get(prefix) == "season"
    # R puts an X before a name that begins with a digit.
    return (prefix in ("x", "h") and _are_histories(first)) or (prefix in ("x", "c", "n") and _are_years(first))


def resolve(wanted: Columns, names: Collection[str], option: str) -> tuple[list[str], bool]:
    """The columns that a list or a prefix stands for, and whether they simply come one after another."""
    if not isinstance(wanted, str):
        chosen = [require(name, names, f"column in {option}") for name in as_names(wanted, option)]
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"{option} must list one different column for each visit, but it is {chosen}.")
        return chosen, True
    prefix = tidy(wanted).rstrip("._ -").casefold()
    if (members := families(names).get(prefix)) and _count_up([number for number, _ in members]):
        return [name for _, name in members], True
    if not members and (single := find(wanted, names)) is not None and prefix not in groups(names):
        return [single], True
    found = groups(names)
    longer = [other for other in found if _words(other)[:-1] == _words(prefix) and _words(other)[-1] in _AXIS_WORDS]
    if prefix in found or len(longer) == 1:
        return found[prefix if prefix in found else longer[0]], False
    if members:
        raise _not_numbered([name for _, name in members], option)
    raise InputError(
        f"{option}={wanted!r} matches no columns such as '{wanted}.1', '{wanted}_1' or '{wanted}1'. "
        f"The columns are: {listed(names, 20)}."
    )


def _count_up(numbers: Sequence[int]) -> bool:
    return numbers[0] <= 1 and all(b == a + 1 for a, b in pairwise(numbers))


def _not_numbered(names: Sequence[str], option: str) -> InputError:
    return InputError(
        f"Columns {listed(names, 20)} are not numbered 1, 2, 3, ... If each is one visit, list them in order in "
        f"{option}. Otherwise say what their numbers are, as in across='season' or across=['season', 'visit']."
    )


def count_columns(
    names: Collection[str], counts: Columns, across: Columns | None, in_rows: Collection[str], banded: bool
) -> Across:
    """Read the names of the count columns.

    Args:
        names: The table's columns.
        counts: Those with counts, or their prefix.
        across: What the numbers in their names are. By default that is told from the names.
        in_rows: The axes that have a column of their own.
        banded: Whether distance bands have to run across the columns.
    """
    chosen, in_turn = resolve(counts, names, "counts")
    axes = _stated_axes(across, in_rows)
    if (winters := _winters(chosen)) and "season" not in in_rows and (axes == ("season",) or not (axes or in_turn)):
        return winters
    if (ranges := _ranges(chosen)) and len(axes) < 2 and (axes or banded or not in_turn):
        edges, unit = ranges
        axis = axes[0] if axes else "visit" if _TIME_UNIT.fullmatch(unit) or "category" in in_rows else "category"
        bands = axis == "category" and unit in _LENGTHS
        return _in_turn(chosen, axis)._replace(breaks=edges if bands else (), units=unit if bands else "")
    if in_turn and not axes and not banded:
        return _in_turn(chosen, "visit")
    parts = [own for name in chosen if (own := parts_of(name, len(axes) or None))]
    if len(parts) < len(chosen) or len({own.numbers for own in parts}) < len(chosen):
        if len(axes) > 1 or not in_turn:
            raise InputError(
                f"Columns {listed(chosen)} must each end in {len(axes) or 'their own'} numbers that tell them apart, "
                "as y.2004.1 does. Rename them, or list those that hold the counts in counts=."
            )
        if axes == ("category",) and not banded:
            return _in_turn(chosen, "category")._replace(labels={"category": chosen})
        return _in_turn(chosen, axes[0] if axes else "category")
    if len({len(own.digits) for own in parts}) > 1:
        raise _not_numbered(chosen, "counts")
    places = list(zip(*(own.digits for own in parts), strict=True))
    told = axes or _guessed_axes(places, parts[0].words, in_rows, banded)
    labels = {}
    for axis, digits in zip(told, places, strict=True):
        if axis == "category" and _are_histories(digits):
            labels[axis] = [f"h{own}" for own in digits]
        elif axis == "season" and (axes or len(told) > 1 or _are_years(digits)):
            labels[axis] = list(digits)
        elif _count_up(distinct := sorted(set(map(int, digits)))):
            labels[axis] = [str(int(own) + 1 - distinct[0]) for own in digits]
        elif in_turn and len(told) == 1:
            return _in_turn(chosen, axis)
        elif banded and axis == "category":
            labels[axis] = [str(distinct.index(int(own)) + 1) for own in digits]
        elif axes:
            labels[axis] = [str(int(own)) for own in digits]
        else:
            raise _not_numbered(chosen, "counts")
    return Across(chosen, labels, [own.numbers for own in parts])


def _winters(names: list[str]) -> Across | None:
    """Columns for seasons that span a new year, such as 2019/20."""
    found = [own for name in names if (own := _WINTER.fullmatch(name)) and str(int(own[2]) + 1).endswith(own[3])]
    if len(found) < len(names):
        return None
    labels = [name.removeprefix(own[1]) for name, own in zip(names, found, strict=True)]
    return Across(names, {"season": labels}, [(int(own[2]), int(own[3])) for own in found])


def _in_turn(names: list[str], axis: str) -> Across:
    """Columns that are 1, 2, 3, ... along one axis."""
    positions = range(1, len(names) + 1)
    numbers = [(int(match[2]),) for name in names if (match := _NUMBERED.fullmatch(name))]
    own = numbers if len(numbers) == len(names) else [(position,) for position in positions]
    return Across(names, {axis: list(map(str, positions))}, [*own])


def _stated_axes(across: Columns | None, in_rows: Collection[str]) -> tuple[str, ...]:
    axes = as_names(across, "across")
    for axis in axes:
        if axis not in AXES:
            raise unknown("axis in across", axis, AXES)
        if axis in in_rows or axes.count(axis) > 1:
            raise InputError(f"The {axis} is given twice. It can be a column, or named once in across=.")
    return axes


def _guessed_axes(
    places: Sequence[Sequence[str]], words: Sequence[str], in_rows: Collection[str], banded: bool
) -> tuple[str, ...]:
    """Years are seasons, and a word such as "visit" names its number. Any others run season, visit, category."""
    named: list[str | None] = []
    for digits, word in zip(places, words, strict=True):
        axis = "season" if _are_years(digits) else "category" if _are_histories(digits) else _AXIS_WORDS.get(word)
        named.append(None if axis in named else axis)
    if banded and "category" not in named and named[-1] != "season":
        named[-1] = "category"
    free = [axis for axis in AXES if axis not in named and axis not in in_rows]
    if named == [None] and "visit" in free:
        free = ["visit"]
    if named.count(None) > len(free) or set(named) & set(in_rows):
        raise InputError(
            "The numbers in the names of the count columns cannot be told from the table's own "
            f"{' and '.join(axis for axis in AXES if axis in in_rows)} column. Say what they are with across=."
        )
    return tuple(axis or free.pop(0) for axis in named)
