"""Nonlinear constraints over linopy's variable labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pypsa_hcng.physics.constants import Array


@dataclass
class Term:
    """Adds `function(*x[arguments])` to `rows` of a law, element by element.

    The function must suit `physics.derivatives`. `floor` is for a flow whose slope vanishes at
    zero: the last argument's derivative is taken no nearer to zero than a small share of it, and
    at half of it in the first round.
    """

    function: Callable[..., Array]
    arguments: tuple[np.ndarray, ...]
    rows: np.ndarray
    floor: np.ndarray | None = None
    #: Stands in for the second derivatives, one for each argument, where a corner hides them.
    second_derivatives: Callable[..., Sequence[Array]] | None = None
    #: False where the curvature in each argument alone misleads, as for a function of a ratio.
    curved: bool = True


@dataclass
class NonlinearConstraint:
    """Rows of `Σ terms + Σ linear = 0`, or `<= 0` if not `equality`.

    `unit` is each row's typical size, by which the solver scales it. `tolerance(x)` is the
    residual that counts as met. `step` and `names` say when and where each row applies.
    """

    name: str
    step: np.ndarray
    names: np.ndarray
    unit: np.ndarray
    tolerance: Callable[[np.ndarray], Array]
    terms: list[Term]
    #: (rows, coefficients, labels)
    linear: list[tuple[np.ndarray, Array, np.ndarray]] = field(default_factory=list)
    equality: bool = True
    #: Whether `revise` chooses among modes, so that the point before it is a solution too.
    discrete: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return len(self.unit)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The left-hand side at the point `x`, which is indexed by label."""
        total = np.zeros(self.size)
        for term in self.terms:
            values = term.function(*(x[labels] for labels in term.arguments))
            total += np.bincount(term.rows, values, self.size)
        for rows, coefficients, labels in self.linear:
            total += np.bincount(rows, coefficients * x[labels], self.size)
        return total

    def revise(self, x: np.ndarray, multipliers: np.ndarray, settled: bool) -> bool:
        """Let a law with discrete choices change them after a round; say whether it did.

        `multipliers` are per `unit`. `settled` means that the rounds have stopped making progress.
        """
        return False
