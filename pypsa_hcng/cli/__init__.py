"""The `pypsa-hcng` command, which shows warnings about the input and no routine logs.

Each subcommand is a module with `register(subparsers)`. It sets a `handler`, which returns the
exit code, and raises ValueError or OSError for a user's mistake.
"""

import argparse
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import pypsa

from pypsa_hcng import __version__
from pypsa_hcng.cli import convert, paper, run, simulate, sweep
from pypsa_hcng.studies.sweep.job import logging_to

_OFFLINE = "PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"
#: Warnings of PyPSA that do not bear on a dispatch, and our own, which each command words itself.
_ROUTINE = (
    "Importing network from PyPSA version",
    "carriers which are not defined",
    "have zero r",
    "No solution (",
)


def _show(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


class _Warnings(logging.Handler):
    """Prints each warning once, however many solves repeat it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._seen and not any(part in message for part in _ROUTINE):
            self._seen.add(message)
            _show(message)


@contextmanager
def _command_settings() -> Iterator[None]:
    """Quieten PyPSA and keep it off the internet, in worker processes too, for one command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="replace")  # messages have signs such as ³ and α
    with ExitStack() as stack:
        stack.enter_context(pypsa.option_context("general.allow_network_requests", False))
        if _OFFLINE not in os.environ:
            os.environ[_OFFLINE] = "false"
            stack.callback(os.environ.pop, _OFFLINE, None)
        stack.enter_context(warnings.catch_warnings())
        for category in (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = _show
        stack.enter_context(logging_to(_Warnings()))
        yield


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pypsa-hcng",
        description="Dispatch power and hydrogen-blended gas networks together.",
        epilog="Start with: pypsa-hcng run six-bus --h2 0.2 -o out.nc",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (run, simulate, sweep, convert, paper):
        command.register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 0, 1 if a solve failed, or 2 if the input was refused."""
    parser, argv = _parser(), sys.argv[1:] if argv is None else argv
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    args = parser.parse_args(argv)
    try:
        with _command_settings():
            code = args.handler(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would report it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"pypsa-hcng: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pypsa-hcng: interrupted", file=sys.stderr)
        return 130
    return code
