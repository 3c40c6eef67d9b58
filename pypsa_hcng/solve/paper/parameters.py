"""The parameters of section V-A, in units that suit any network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pypsa_hcng.network.errors import refuse

#: K, if `max_rounds` is not given.
MAX_ROUNDS = 50

_POSITIVE = lambda x: 0 < x < np.inf, "a positive number"
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(("kappa", "kappa_max", "delta1", "delta2", "delta3"), _POSITIVE),
    "mu": (lambda x: 1 <= x < np.inf, "a number of at least 1"),
    "epsilon": (lambda x: 0 < x < 1, "a number between 0 and 1, or a function of the round"),
    "segments": (
        lambda x: isinstance(x, Integral) and 1 <= int(x) <= 100,
        "a whole number, 1 to 100",
    ),
    "cone_accuracy": (lambda x: 1e-6 <= x <= 0.25, "a number from 1e-6 to 0.25"),
}


def faults(values: Mapping[str, Any]) -> list[str]:
    """What is wrong with each of some parameters on its own."""
    return [
        f"{name} is {value!r}: give {_RULES[name][1]}."
        for name, value in values.items()
        if not (name == "epsilon" and callable(value))
        and (isinstance(value, bool) or not isinstance(value, Real) or not _RULES[name][0](value))
    ]


@dataclass(frozen=True)
class Parameters:
    """docs/paper-method.md describes each."""

    kappa: float = 1e-3
    kappa_max: float = 1e4
    mu: float = 4.0
    delta1: float = 1e-4
    delta2: float = 1e-3
    delta3: float = 1e-3
    epsilon: float | Callable[[int], float] = 1 / 2.8
    segments: int = 1
    cone_accuracy: float = 1e-2

    def scheduled(self, k: int) -> float | None:
        """ε for round `k` of P2, counted from 1, if it was given as a function."""
        if not callable(self.epsilon):
            return None
        value = self.epsilon(k)
        if not (isinstance(value, Real) and 0 < float(value) < 1):
            raise ValueError(f"epsilon({k}) is {value!r}: return a number between 0 and 1.")
        return float(value)


def parameters_of(given: Mapping[str, Any]) -> Parameters:
    """Refuse bad parameters in one error. None stands for the default."""
    given = {name: value for name, value in given.items() if value is not None}
    refuse(faults(given))
    parameters = Parameters(**given)
    if parameters.kappa > parameters.kappa_max:
        raise ValueError(
            f"kappa is {parameters.kappa:g}, above kappa_max of {parameters.kappa_max:g}: lower it "
            "or raise kappa_max. Both are shares of the cost per pipe and snapshot."
        )
    parameters.scheduled(1)
    return parameters
