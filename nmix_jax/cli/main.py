"""The entry point of `nmix`."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from nmix_jax import __version__
from nmix_jax.cli import check, choose, design, diagnose, fit, keep, sample
from nmix_jax.cli.cache import enable_cache
from nmix_jax.cli.survey_options import flag
from nmix_jax.errors import FitWarning, InputError

_COMMANDS = (fit, sample, diagnose, check, choose, design, keep)


class _Parser(argparse.ArgumentParser):
    """Mistakes take one line. Flags cannot be abbreviated, since a new flag could break the abbreviation."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _say(kind: str, message: object, arguments: argparse.Namespace) -> None:
    """One line on standard error, with the flag for each of Python's keywords that it mentions."""
    text = " ".join(str(message).splitlines())
    names = [name for name in dict.fromkeys(re.findall(r"(?<![^ (])(\w+)=", text)) if name in arguments]
    flags = f" On the command line: {', '.join(map(flag, names))}." if names else ""
    print(f"nmix: {kind}: {text}{flags}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0 for a result, 2 for a mistake in the input and 130 for Ctrl-C."""
    parser = _Parser(prog="nmix", description="N-mixture models: abundance from repeated, imperfect counts.")
    parser.add_argument("--version", action="version", version=f"nmix_jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        module.register(commands)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = argparse.Namespace()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *where, **more: _say("warning", message, arguments)
            arguments = parser.parse_args(argv)
            enable_cache()
            arguments.run(arguments)
            sys.stdout.flush()
    except InputError as problem:
        _say("error", problem, arguments)
        return 2
    except MemoryError:
        _say("error", "The job does not fit in this machine's memory.", arguments)
        return 1
    except KeyboardInterrupt:
        _say("stopped", "interrupted.", arguments)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
