"""The arguments of a sweep as a grid of scenarios for the factory, `set_gas` and `optimize`.

A name that nothing else takes goes to the factory's `**kwargs`, and `h2_fraction` always reaches
`set_gas` too. A composition is labelled by its text or its key, and a Series or function by its
name or its number.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Set, ValuesView
from dataclasses import dataclass
from functools import cache
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import highspy
import linopy
import numpy as np
import pandas as pd
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_hcng.network import settings
from pypsa_hcng.network.errors import choice_faults, refuse, suggestion
from pypsa_hcng.network.options import CHOICES, Options
from pypsa_hcng.solve.request import METHODS, PAPER_OPTIONS

_LONGEST_LABEL = 80


class Scenario(NamedTuple):
    """The arguments of the factory, of `set_gas` and of `optimize`."""

    parameters: dict[str, Any]
    gas: dict[str, Any]
    options: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """The labels of each dimension, and the scenarios with the last dimension running fastest."""

    labels: dict[str, np.ndarray]
    scenarios: list[Scenario]

    def name(self, number: int) -> str:
        """A scenario as a user would name it."""
        at = np.unravel_index(number, [len(labels) for labels in self.labels.values()])
        pairs = zip(self.labels.items(), at, strict=True)
        return ", ".join(f"{dim}={labels[i]}" for (dim, labels), i in pairs) or "the scenario"


def _keywords(function: Callable) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


@cache
def _solve_options() -> list[str]:
    calls = (OptimizationAccessor.__call__, OptimizationAccessor.create_model, linopy.Model.solve)
    theirs = [name for call in calls for name in _keywords(call) if name != "self"]
    return ["method", *Options.__dataclass_fields__, "max_rounds", *PAPER_OPTIONS, *theirs]


def _values(name: str, given: Any) -> list | None:
    """The values of a dimension, or None for an argument that is the same in every scenario."""
    if isinstance(given, np.ndarray):
        values = given.tolist() if given.ndim == 1 and given.dtype.kind != "M" else None
    elif isinstance(given, pd.Series):
        values = given.tolist() if name in ("h2_fraction", "temperature") else None
    elif isinstance(given, set | frozenset):
        values = sorted(given, key=lambda value: value if isinstance(value, Real) else str(value))
    elif isinstance(given, list | tuple | range | pd.Index | Iterator | Set | ValuesView):
        values = list(given)
    else:
        values = None
    if values and name == "snapshots":
        several = any(isinstance(value, list | range | pd.Index | np.ndarray) for value in values)
        return values if several else None
    # Two numbers are one pair (α, β) if the first is too small to be a constant Z.
    if values and name == "compressibility" and isinstance(values[0], Real):
        return None if len(values) == 2 and abs(float(values[0])) < 0.1 else values
    return values


def _describe(value: Any) -> str | None:
    """A short label for a value, if it has one."""
    if value is None or isinstance(value, str | bool | np.bool_):
        return str(value)
    if isinstance(value, Real):
        return f"{float(value):.12g}"
    if isinstance(value, Mapping):
        parts = [None if (w := _describe(v)) is None else f"{k} {w}" for k, v in value.items()]
        words = None if None in parts else ", ".join(map(str, parts)) or "none"
    elif isinstance(value, list | tuple):
        parts = [_describe(part) for part in value]
        words = None if None in parts else f"({', '.join(map(str, parts))})"
    elif isinstance(value, pd.Index) and len(value):
        words = f"{value[0]} to {value[-1]}"
    elif isinstance(value, pd.Series):
        words = None if value.name is None else str(value.name)
    else:
        words = str(getattr(value, "__name__", value))
    readable = words and len(words) <= _LONGEST_LABEL and not {"<", "\n"} & set(words)
    return words if readable else None


def _labels(name: str, values: list) -> np.ndarray:
    """Numbers, flags and text label themselves. Other values are described, or else numbered."""
    if not values:
        raise ValueError(f"{name} is empty: give at least one value.")
    flags = [isinstance(value, bool | np.bool_) for value in values]
    numbers = all(isinstance(value, Real) for value in values) and not any(flags)
    if numbers or all(flags) or all(isinstance(value, str) for value in values):
        labels = np.array(values)
        if name in settings.DEFAULTS and numbers:
            labels = labels.astype(float)
        for twice in labels[pd.Index(labels).duplicated()].tolist():
            raise ValueError(f"{name} has {twice!r} twice: give each value once.")
        if labels.dtype.kind == "f":
            # Lets `sel(h2_fraction=0.15)` find the 0.15000000000000002 of `np.linspace`.
            rounded = np.array([float(f"{label:.14g}") for label in labels])
            return rounded if pd.Index(rounded).is_unique else labels
        if labels.dtype.kind != "O":
            return labels
    words = [_describe(value) for value in values]
    unique = [w if w and words.count(w) == 1 else f"{w or name} #{i}" for i, w in enumerate(words)]
    return np.array(unique)


def _dimension(name: str, given: Any) -> tuple[np.ndarray, list] | None:
    """The labels and the values of an argument that varies."""
    named = name in ("natural_gas", "properties", "solver_options") and isinstance(given, Mapping)
    if named and given and all(isinstance(value, Mapping) for value in given.values()):
        return _labels(name, [str(label) for label in given]), list(given.values())
    values = _values(name, given)
    return None if values is None else (_labels(name, values), values)


def _destinations(name: str, factory: Callable | None) -> tuple[str, ...]:
    """The fields of `Scenario` that an argument goes to."""
    own = _keywords(factory) if factory else []
    if name in own:
        return ("parameters", "gas") if name == "h2_fraction" else ("parameters",)
    if name in settings.DEFAULTS:
        return ("gas",)
    if name in _solve_options() or hasattr(highspy.HighsOptions, name):
        return ("options",)
    parameters = inspect.signature(factory).parameters.values() if factory else ()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return ("parameters",)
    others = ["workers", "client", "path", "progress"]
    raise ValueError(
        f"{name!r} is no gas setting, solve option or parameter of the factory: "
        f"{suggestion(name, [*own, *settings.DEFAULTS, *_solve_options(), *others])}"
    )


def _check(name: str, targets: tuple[str, ...], values: list) -> None:
    choices = (CHOICES | {"method": METHODS}).get(name)
    for value in values:
        if "gas" in targets:
            settings.cleaned({name: value})
        if "options" in targets and choices:
            refuse(choice_faults(name, value, choices))


def plan_of(factory: Callable | None, arguments: dict[str, Any]) -> Plan:
    """Lay out a sweep, or refuse every fault of its arguments in one error."""
    labels, values, targets, faults = {}, {}, {}, []
    for name, given in arguments.items():
        try:
            targets[name], values[name] = _destinations(name, factory), [given]
            if dimension := _dimension(name, given):
                labels[name], values[name] = dimension
            _check(name, targets[name], values[name])
        except ValueError as error:
            faults.append(str(error))
    if factory and not faults:
        try:
            inspect.signature(factory).bind(**{k: 0 for k in targets if "parameters" in targets[k]})
        except TypeError as error:
            faults.append(f"The factory cannot be called ({error}): pass it to sweep by name.")
    refuse(faults)
    scenarios = []
    for combination in product(*values.values()):
        chosen = dict(zip(values, combination, strict=True))
        fields = ({k: v for k, v in chosen.items() if f in targets[k]} for f in Scenario._fields)
        scenarios.append(Scenario(*fields))
    return Plan(labels, scenarios)
