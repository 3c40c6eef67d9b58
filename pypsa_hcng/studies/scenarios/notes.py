"""Warnings of a worker, carried to the caller's process so that each shows there, and once."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import NamedTuple

_LOGGERS = ("pypsa", "linopy", "pypsa_hcng")


class Note(NamedTuple):
    """A message, with the name of its logger or else its built-in warning category."""

    message: str
    origin: str | type[Warning]


@contextmanager
def collecting() -> Iterator[list[Note]]:
    """Hold back warnings. The list has them when the block ends."""
    notes: list[Note] = []
    handler = BufferingHandler(capacity=10_000)
    handler.setLevel(logging.WARNING)
    loggers = {logger: logger.propagate for logger in map(logging.getLogger, _LOGGERS)}
    with warnings.catch_warnings(record=True) as caught:
        try:
            for logger in loggers:
                logger.propagate = False
                logger.addHandler(handler)
            yield notes
        finally:
            for logger, propagate in loggers.items():
                logger.propagate = propagate
                logger.removeHandler(handler)
    notes += [Note(record.getMessage(), record.name) for record in handler.buffer]
    for warning in caught:
        category = next(base for base in warning.category.__mro__ if base.__module__ == "builtins")
        notes.append(Note(str(warning.message), category))


def show(notes: list[Note], seen: set[Note]) -> None:
    """Give those of a worker's warnings that are new. The sweep itself lists failed solves."""
    for note in notes:
        if note in seen or note.message.startswith("No solution ("):
            continue
        seen.add(note)
        if isinstance(note.origin, str):
            logging.getLogger(note.origin).warning("%s", note.message)
        else:
            warnings.warn(note.message, note.origin, stacklevel=2)
