"""Checks of arguments, and refusals that name what is wrong, the value and the mend."""

from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

from pandas.api.types import is_list_like


def as_names(value: Any) -> list[str]:
    """One name or several, as a list."""
    return [str(each) for each in (value if is_list_like(value) else [value])]


def is_within(value: object, low: float, high: float) -> bool:
    """Whether a value is a number from `low` to `high`."""
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def refuse(faults: Sequence[str]) -> None:
    """Raise one error that lists every fault."""
    faults = list(dict.fromkeys(faults))
    if len(faults) == 1:
        raise ValueError(faults[0])
    if faults:
        raise ValueError(f"{len(faults)} problems:\n" + "\n".join(f"- {f}" for f in faults))


def format_names(names: Any, most: int = 8) -> str:
    """Quote the first few of some names."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def suggestion(word: object, choices: Any) -> str:
    """The mend for a word that is not among the choices."""
    by_lower = {str(choice).lower(): choice for choice in choices}
    near = get_close_matches(str(word).lower(), by_lower, 1)
    if near:
        return f"did you mean {by_lower[near[0]]!r}?"
    if not by_lower:
        return "there is none."
    return f"use one of {', '.join(map(repr, list(choices)[:20]))}."


def choice_faults(name: str, value: Any, choices: Any) -> list[str]:
    """The fault, if any, of an option that takes one of a few words."""
    if isinstance(value, str) and value in choices:
        return []
    return [f"{name} is {value!r}: {suggestion(value, choices)}"]
