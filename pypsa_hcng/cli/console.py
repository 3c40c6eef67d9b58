"""What a command lets through to the terminal: warnings about the input, and no routine logs."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pypsa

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
def command_settings() -> Iterator[None]:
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
        handler = _Warnings()
        for logger in map(logging.getLogger, ("pypsa", "linopy", "pypsa_hcng")):
            stack.callback(setattr, logger, "propagate", logger.propagate)
            stack.callback(logger.removeHandler, handler)
            logger.propagate = False
            logger.addHandler(handler)
        yield
