"""The time by which the present call must end. Each loop and each back end asks for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from time import perf_counter

_END: ContextVar[float] = ContextVar("deadline", default=inf)


@contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """Limit a block to this many seconds of wall-clock time. An earlier limit still holds."""
    token = _END.set(min(_END.get(), inf if seconds is None else perf_counter() + seconds))
    try:
        yield
    finally:
        _END.reset(token)


def remaining() -> float:
    """The seconds that are left, or infinity."""
    return max(_END.get() - perf_counter(), 0.0)


def passed() -> bool:
    return remaining() == 0
