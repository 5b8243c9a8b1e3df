"""The one error and the one warning that users are meant to catch."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from itertools import islice


class InputError(ValueError):
    """A mistake in the data, a formula or an argument. The message names the place and the remedy."""


class FitWarning(UserWarning):
    """A reason to doubt a result."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line, however deep it was raised."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    depth = level = 1
    while frame is not None:
        depth += 1
        if frame.f_code.co_filename.startswith(package):
            level = depth
        frame = frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {abridged(map(repr, names), 20)}.")


def abridged(items: Iterable[str], most: int) -> str:
    """The first `most` items of a list in a message, and "..." for any others."""
    shown = list(islice(items, most + 1))
    return ", ".join(shown if len(shown) <= most else [*shown[:most], "..."])
