"""The order in time that text labels show: "pass two", "3-5 min", "1:00 PM", "year 9"."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

_SEQUENCES = (
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth",
    "one two three four five six seven eight nine ten eleven twelve",
    "1st 2nd 3rd 4th 5th 6th 7th 8th 9th 10th 11th 12th",
    "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv xvi xvii xviii xix xx",
    "early mid late",
    "early middle late",
    "first middle last",
    "first second last",
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:(?:[:h]|\.(?=.*m))(?P<minute>\d\d)(?::(?P<second>\d\d))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_INTERVAL = re.compile(
    r"(?:(?P<below><=?|≤|under|less than|up to)|(?P<above>>=?|≥|over|more than)|[(\[])? ?(?P<low>\d+(?:\.\d+)?)"
    r"(?: ?(?:-|–|to|,) ?<?(?P<high>\d+(?:\.\d+)?|inf))?[)\]]?\+? ?(?P<unit>[a-z]*)\.?\+?"
)
_SECONDS_IN_HOUR = 3600


def time_order(names: Sequence[str]) -> list[int] | None:
    """The positions of `names` in time order, if they are counting words, clock times or intervals."""
    lowered = [name.casefold() for name in names]
    for read in (word_numbers, _clock_times, _interval_ranks):
        if (times := read(lowered)) is not None:
            return sorted(range(len(names)), key=lambda at: (times[at], names[at]))
    return None


def states_order(names: Sequence[str]) -> bool:
    """Whether labels leave no doubt of their order, as counting words and ranges do. "3 min" may be a length."""
    lowered = [name.casefold() for name in names]
    ranges = [found for name in lowered if (found := _INTERVAL.fullmatch(name)) and found["high"]]
    return word_numbers(lowered) is not None or (bool(ranges) and _interval_ranks(lowered) is not None)


def runs_in_time(names: Sequence[str]) -> bool:
    """Whether labels are clock times, or count up as 1, 2, 3 and "pass A", "pass B" do."""
    lowered = [name.casefold() for name in names]
    if _clock_times(lowered) is not None:
        return True
    if places := varying_numbers(lowered):
        rising = sorted(places[-1])
        lengths = all(re.fullmatch(r"\d+ ?(?:m|min|minute|s|sec|second|h|hour)s?\.?", name) for name in lowered)
        return not lengths and rising == list(range(rising[0], rising[0] + len(names)))
    return all(follows(*pair) for pair in pairwise(sorted(lowered)))


def word_numbers(names: Sequence[str]) -> list[int] | None:
    """The number that each of "pass one", "pass two", ... spells, if they differ in nothing else."""
    shared = set(_words(names[0])).intersection(_words(names[-1])) if len(names) > 1 else set()
    for sequence in map(str.split, _SEQUENCES):
        numbers = []
        for name in names:
            own = [word for word in _words(name) if word not in shared]
            if len(own) != 1 or own[0] not in sequence or not shared.issubset(_words(name)):
                break
            numbers.append(sequence.index(own[0]) + 1)
        else:
            return numbers
    return None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def clock_seconds(name: str) -> int | None:
    """The seconds since midnight of a time such as 06:30 or 1:00 PM; None for any other text."""
    if (clock := _CLOCK.fullmatch(name.casefold())) is None:
        return None
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if hour > (12 if clock["half"] else 24) or max(minute, second) > 59:
        return None
    return _seconds(clock) % (24 * _SECONDS_IN_HOUR)


def _seconds(clock: re.Match[str]) -> int:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    return hour * _SECONDS_IN_HOUR + 60 * int(clock["minute"] or 0) + int(clock["second"] or 0)


def _clock_times(names: Sequence[str]) -> list[int] | None:
    """Seconds from the earliest time. A few hours may run through midnight, or through noon on a 12-hour clock."""
    seconds = []
    twelve_hour = True
    for name in names:
        if (clock := _CLOCK.fullmatch(name)) is None:
            return None
        twelve_hour &= int(clock["hour"]) <= 12 and not clock["half"] and not name.startswith("0")
        seconds.append(_seconds(clock))
    period = (12 if twelve_hour else 24) * _SECONDS_IN_HOUR
    ascending = sorted(seconds)
    pause, restart = max(((b - a, b) for a, b in pairwise(ascending)), default=(0, 0))
    wrap = ascending[0] + period - ascending[-1]
    if pause < wrap or (pause == wrap and twelve_hour and ascending[-1] < period):
        return seconds
    return [(time - restart) % period for time in seconds] if pause >= 0.75 * period else None


def _interval_ranks(names: Sequence[str]) -> list[int] | None:
    """The rank of each of "<3 min", "3-5 min", ">5 min", if they are in one unit and do not overlap."""
    spans = []
    units = set()
    for name in names:
        if (interval := _INTERVAL.fullmatch(name)) is None:
            return None
        low = float(interval["low"])
        high = float(interval["high"] or low)
        if interval["below"]:
            low = -math.inf
        elif (interval["above"] or "+" in name) and not interval["high"]:
            high = math.inf
        spans.append((low, high))
        units.add(interval["unit"].removesuffix("s") or interval["unit"])
    ascending = sorted(set(spans))
    overlap = any(low > high for low, high in spans) or any(a[1] > b[0] for a, b in pairwise(ascending))
    if overlap or len(units - {""}) > 1 or len(ascending) < len(spans):
        return None
    ranks = {span: rank for rank, span in enumerate(ascending)}
    return [ranks[span] for span in spans]


def follows(earlier: str, later: str) -> bool:
    """Whether `later` is `earlier` with larger numbers or with the next letter, as "run 2" or "pass B" is."""
    first, second = (re.findall(r"[0-9]{1,18}|[^\W\d_]+", name.casefold()) for name in (earlier, later))
    if len(first) != len(second) or _CLOCK.fullmatch(earlier.casefold()):
        return False
    changes = [(a, b) for a, b in zip(first, second, strict=True) if a != b]
    if changes and all(a.isdecimal() and b.isdecimal() for a, b in changes):
        year_first = int(changes[0][0]) >= 1000
        return all(int(a) < int(b) for a, b in (changes[:1] if year_first else changes))
    return len(changes) == 1 and all(len(a) == len(b) == 1 and ord(b) == ord(a) + 1 for a, b in changes)


def varying_numbers(names: Sequence[str]) -> list[tuple[int, ...]] | None:
    """The numbers in which names differ, place by place, or None if they differ in anything else."""
    if len({re.sub(r"[0-9]+", "0", name.casefold()) for name in names}) > 1:
        return None
    numbers = [tuple(map(int, re.findall(r"[0-9]{1,18}", name))) for name in names]
    if len(set(numbers)) < len(names):
        return None
    return [place for place in zip(*numbers, strict=False) if len(set(place)) > 1]


def numbered(names: Sequence[str]) -> bool:
    """Whether names differ only in numbers whose order is evident, as in "year 2" or "2019/20"."""
    varying = varying_numbers(names) or []
    return len(varying) == 1 or (len(varying) > 1 and min(varying[0]) >= 1000)


def natural_order(names: Sequence[str]) -> list[int]:
    """The order that puts "plot2" before "Plot10": runs of digits compare as if padded to 20 places."""
    text = pa.array(names, pa.large_string())
    parts = pc.split_pattern(pc.replace_substring_regex(pc.utf8_lower(text), "[0-9]+", "\n\\0\n"), "\n")
    flat = parts.flatten()
    padded = pc.if_else(pc.ascii_is_decimal(flat), pc.utf8_lpad(flat, 20, "0"), flat)
    keys = pc.binary_join(pa.ListArray.from_arrays(parts.offsets, padded), pa.scalar("", text.type))
    by = [("key", "ascending"), ("name", "ascending")]
    return list(pc.sort_indices(pa.table({"key": keys, "name": text}), by).to_pylist())


def collated(levels: list[str]) -> bool:
    """Whether `levels` are as R sorts them, which puts symbols first in some locales and ignores them in others."""
    symbols_first = sorted(levels, key=lambda level: [(mark.isalnum(), mark) for mark in level.casefold()])
    return levels in (symbols_first, sorted(levels, key=lambda level: "".join(_words(level))))
