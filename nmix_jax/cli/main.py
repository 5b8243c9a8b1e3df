"""The entry point of `nmix`."""

import argparse
import contextlib
import gc
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from nmix_jax import __version__
from nmix_jax.cli.arguments.shared import flag
from nmix_jax.cli.arguments.subcommands import add_commands
from nmix_jax.errors import FitWarning, InputError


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


def _load(name: str) -> Callable[..., None]:
    """Import `module:function` from the commands, and JAX with it."""
    return pkgutil.resolve_name(f"nmix_jax.cli.commands.{name}")


@contextlib.contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """Imports make many objects that last until exit, so never search them for garbage. Only for our own process."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0 for a result, 2 for a mistake in the input and 130 for Ctrl-C."""
    parser = _Parser(prog="nmix", description="N-mixture models: abundance from repeated, imperfect counts.")
    parser.add_argument("--version", action="version", version=f"nmix_jax {__version__}")
    add_commands(parser.add_subparsers(required=True, metavar="COMMAND"))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = argparse.Namespace()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *where, **more: _say("warning", message, arguments)
            arguments = parser.parse_args(argv)
            with _sparing_the_collector() if argv is None else contextlib.nullcontext():
                run = _load(arguments.run)
            _load("cache:use_cache")()
            run(arguments)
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
