"""A programme with nonlinear constraints, which are stated over the positions of its columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import Programme
from pypsa_hcng.numerics.status import Condition


@dataclass
class Term:
    """Adds `function(*x[arguments])` to `rows` of a constraint, element by element.

    The function must suit `derivatives`. `floor` is for a last argument whose slope vanishes at
    zero: its derivative is taken no nearer to zero than a small share of `floor`, and at half of
    `floor` in the first round.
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
    #: What the rows state. Relaxations look themselves up by it; the solver never reads it.
    origin: Any = None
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
        """Let a constraint with discrete choices change them after a round; say whether it did.

        `multipliers` are per `unit`. `settled` means that the rounds have stopped making progress.
        """
        return False


@dataclass(kw_only=True)
class Problem(Programme):
    """A programme with nonlinear constraints, and a first guess.

    A step of one `step_scale` in a variable makes an error of about one unit in the linearised
    constraints. It is infinite for the variables that enter none of them nonlinearly.
    """

    start: np.ndarray
    step_scale: np.ndarray
    constraints: list[NonlinearConstraint]
    #: linopy's constraint label of each row, in rising order.
    row_labels: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def with_columns(self, cost: np.ndarray, low: Array, high: Array, entries: Any = None) -> Self:
        return replace(
            super().with_columns(cost, low, high, entries),
            start=np.pad(self.start, (0, len(cost))),
            step_scale=np.pad(self.step_scale, (0, len(cost)), constant_values=np.inf),
        )

    def rows_labelled(self, labels: np.ndarray) -> np.ndarray:
        """The row that has each of some constraint labels, or -1."""
        known = self.row_labels
        at = np.minimum(np.searchsorted(known, labels), len(known) - 1)
        return np.where(known[at] == labels, at, -1)


@dataclass
class Outcome:
    """`x` is the last point, and `violation` its error in each nonlinear row.

    That error is a multiple of the row's tolerance.
    """

    condition: Condition
    x: np.ndarray = field(default_factory=lambda: np.zeros(0))
    duals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    violation: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: Of the nonlinear rows: positive where a row presses on its upper side.
    multipliers: np.ndarray = field(default_factory=lambda: np.zeros(0))
