"""What the name of a column says of its contents."""

import re

_YEAR = r"(?:year|yr|yy|yyyy|jahr|jaar|ann[eé]e|a[nñ]o|anno|år)"
_OF_SURVEY = r"(?:survey|field|sampl\w+|obs|observation|count|visit|start|calendar|study|f)"
_YEAR_NAME = re.compile(
    rf"(?:{_OF_SURVEY} ?)?{_YEAR}(?: ?(?:[cfsz]|std|scaled|cent\w+|factor|num|no|id|index|(?:of )?{_OF_SURVEY}))?"
)


def name_words(name: str) -> str:
    """The words of a name in lower case, between spaces: ObsYear and obs_year are both "obs year"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def names_year(name: str) -> bool:
    """Whether a column is named for the year of the survey, whatever it holds. "years" is a length of time."""
    words = name_words(name)
    return _YEAR_NAME.fullmatch(words) is not None and not words.endswith(("years", "yrs"))


def mentions_time(name: str) -> bool:
    """Whether years or dates in this column are likely to be just that."""
    words = name_words(name)
    return re.search(rf"\b(?:{_YEAR}|years|date|datum|fecha|season|saison)\b|date$|year$", words) is not None


def names_date(name: str) -> bool:
    """Whether a column is named for the day of a visit."""
    return re.search(r"\b(?:day|datum|fecha|jour|timestamp|when)\b|date(?:time)?\b", name_words(name)) is not None
