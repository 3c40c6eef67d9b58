"""Linear rows, the programme that every back end takes, and one with nonlinear constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.status import Condition

#: (coefficients, columns) of one term in each of some rows.
LinearTerm = tuple[Array, np.ndarray]
#: Rounding is covered by this share of the terms of a sum.
ROUNDING = 1e-12
#: In place of a mode: the element has none of the limits of its disjunction.
UNDECIDED = -1
#: A limit presses if its scaled multiplier is above this.
PRESSING = 1e-5


class LinearRows(NamedTuple):
    """`low <= matrix x <= high`."""

    matrix: sparse.csr_array
    low: np.ndarray
    high: np.ndarray

    def take(self, which: np.ndarray) -> "LinearRows":
        return LinearRows(self.matrix[which], self.low[which], self.high[which])


def linear_rows(
    width: int, terms: Sequence[LinearTerm], low: Array, high: Array, where: Array = True
) -> LinearRows:
    """One row for each element at which `where` holds."""
    *parts, low, high, where = np.broadcast_arrays(
        *(part for term in terms for part in term), low, high, where
    )
    values, columns = (np.stack([p[where] for p in parts[i::2]], 1).ravel() for i in (0, 1))
    starts = np.arange(where.sum() + 1) * len(terms)
    matrix = sparse.csr_array((values.astype(float), columns, starts), (where.sum(), width))
    return LinearRows(matrix, low[where].astype(float), high[where].astype(float))


def stacked(parts: Sequence[LinearRows]) -> LinearRows:
    matrices, lows, highs = zip(*parts, strict=True)
    matrix = sparse.vstack(matrices, format="csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return LinearRows(matrix, np.concatenate(lows), np.concatenate(highs))


def implied_bounds(
    rows: LinearRows, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The limits that each row sets to its columns, given the bounds of its other columns."""
    matrix, size = rows.matrix, len(rows.low)
    row, column = np.repeat(np.arange(size), np.diff(matrix.indptr)), matrix.indices
    floor, ceiling = np.full(len(low), -np.inf), np.full(len(low), np.inf)
    for a, limit in ((matrix.data, rows.high), (-matrix.data, -rows.low)):
        least = a * np.where(a > 0, low[column], high[column])
        endless = ~np.isfinite(least)
        least[endless] = 0.0
        room = limit - np.bincount(row, least, size)
        room += ROUNDING * np.bincount(row, np.abs(least), size)
        value = (room[row] + least) / a
        known = np.bincount(row, endless, size)[row] == endless
        np.minimum.at(ceiling, column[known & (a > 0)], value[known & (a > 0)])
        np.maximum.at(floor, column[known & (a < 0)], value[known & (a < 0)])
    return floor, ceiling


def typical_size(values: np.ndarray, quantile: float) -> float:
    """A quantile of the sizes of those values that are finite and not zero; 0 if none is."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, quantile)) if len(sizes) else 0.0


@dataclass(kw_only=True)
class Programme:
    """Minimise `offset + cost·x + x·hessian·x / 2`.

    The rows are `row_low <= matrix x <= row_high`, and the bounds `low <= x <= high`.
    """

    cost: np.ndarray
    hessian: sparse.csr_array
    matrix: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    offset: float = 0.0

    @property
    def rows(self) -> LinearRows:
        return LinearRows(self.matrix, self.row_low, self.row_high)

    def objective(self, x: np.ndarray) -> float:
        return float(self.offset + self.cost @ x + x @ (self.hessian @ x) / 2)

    def with_columns(self, cost: np.ndarray, low: Array, high: Array, entries: Any = None) -> Self:
        """Add continuous columns, with these `entries` in the present rows or with none."""
        count, size = len(cost), len(self.cost) + len(cost)
        hessian = self.hessian.copy()
        hessian.resize((size, size))
        entries = sparse.csr_array((len(self.row_low), count)) if entries is None else entries
        return replace(
            self,
            cost=np.r_[self.cost, cost],
            hessian=hessian,
            matrix=sparse.hstack([self.matrix, entries], format="csr"),
            low=np.r_[self.low, np.broadcast_to(low, count)],
            high=np.r_[self.high, np.broadcast_to(high, count)],
            integer=np.r_[self.integer, np.zeros(count, bool)],
        )

    def with_rows(self, rows: LinearRows) -> Self:
        """Add rows below the present ones."""
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, rows.matrix], format="csr"),
            row_low=np.r_[self.row_low, rows.low],
            row_high=np.r_[self.row_high, rows.high],
        )


def linear_programme(
    cost: np.ndarray, rows: LinearRows, low: np.ndarray, high: np.ndarray, integer: Array = False
) -> Programme:
    """A programme without quadratic costs."""
    return Programme(
        cost=cost,
        hessian=sparse.csr_array((len(cost), len(cost))),
        matrix=rows.matrix,
        row_low=rows.low,
        row_high=rows.high,
        low=low,
        high=high,
        integer=np.broadcast_to(integer, len(cost)),
    )


def grouped(rows: np.ndarray, coefficients: Array, columns: np.ndarray) -> list[LinearTerm]:
    """Entries in any order as terms of the rows 0, 1 and so on, the shorter ones padded with -1.

    `columns` may have further axes before that of the entries.
    """
    order = np.argsort(rows, kind="stable")
    place = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    table = np.full((place.max() + 1, *columns.shape[:-1], rows.max() + 1), -1)
    values = np.zeros(table.shape)
    table[place, ..., rows[order]] = np.moveaxis(columns[..., order], -1, 0)
    weights = np.broadcast_to(coefficients, columns.shape) * (columns >= 0)
    values[place, ..., rows[order]] = np.moveaxis(weights[..., order], -1, 0)
    return list(zip(values, table, strict=True))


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
    #: False where the curvature in each argument alone misleads, as for a function of a ratio.
    curved: bool = True


@dataclass
class NonlinearConstraint:
    """Rows of `Σ terms + Σ linear + constant = 0`, or `<= 0` if not `equality`.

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
    constant: Array = 0.0
    #: Whether it has corners, which `smooth` rounds off.
    has_corners: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return len(self.unit)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The left-hand side at the point `x`, which is indexed by label."""
        total = np.zeros(self.size) + self.constant
        for term in self.terms:
            values = term.function(*(x[labels] for labels in term.arguments))
            total += np.bincount(term.rows, values, self.size)
        for rows, coefficients, labels in self.linear:
            total += np.bincount(rows, coefficients * x[labels], self.size)
        return total

    def smooth(self, width: float) -> None:
        """Round off any corners over this share of a typical value; 0 restores the constraint."""


@dataclass
class Disjunction:
    """Elements that must each be in one of several modes. A mode is a set of linear limits."""

    name: str
    step: np.ndarray
    names: np.ndarray
    #: (element, variable) columns, and the size that each can have even if it has no bound.
    variables: np.ndarray
    extent: np.ndarray
    #: (element, mode, limit, variable and constant): `limits · (x, 1) <= 0`, in typical sizes.
    #: They come in pairs, of the lower and the upper limit on one quantity.
    limits: np.ndarray
    #: (element, limit): the excess that counts as met.
    margin: np.ndarray
    #: (element, mode)
    allowed: np.ndarray
    #: The mode to try first.
    usual: np.ndarray
    origin: Any = None

    def misses(self, x: np.ndarray) -> np.ndarray:
        """(element, mode): by how many margins a point misses the limits, and at least 1."""
        values = np.c_[x[self.variables], np.ones(len(self.usual))]
        excess = np.einsum("emlc,ec->eml", self.limits, values) / self.margin[:, None]
        return np.where(self.allowed, np.maximum(excess.max(axis=2), 1), np.inf)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The mode that each element misses least at a point, the usual one among equals."""
        miss = self.misses(x)
        miss[np.arange(len(miss)), self.usual] -= 0.5
        return miss.argmin(axis=1)

    def released(
        self, x: np.ndarray, mode: np.ndarray, multipliers: np.ndarray, jump: bool
    ) -> np.ndarray:
        """Where the limits of a mode press, the mode that resists least.

        `multipliers` are those of the rows of `fixed(mode)`. Without `jump`, `x` must be in it.
        """
        own = self.limits[np.arange(len(mode)), mode]
        prices = np.zeros(own.shape[:2])
        prices[own[..., :-1].any(axis=2)] = multipliers
        values = np.c_[x[self.variables], np.ones(len(mode))]
        active = np.einsum("emlc,ec->eml", self.limits, values) > -10 * self.margin[:, None]
        # The part of each pressing limit's price that another mode's active limits would bear.
        normals = self.limits[..., :-1]
        normals = normals / np.linalg.norm(normals, axis=3, keepdims=True).clip(1e-300)
        same = np.einsum("emlc,ekc->emlk", normals, normals[np.arange(len(mode)), mode]) > 1 - 1e-9
        net = (prices - prices.reshape(len(mode), -1, 2)[..., ::-1].reshape(prices.shape)).clip(0)
        borne = ((same & active[..., None]).any(axis=2) * net[:, None]).sum(axis=2)
        near = self.misses(x) <= 10
        borne = np.where(self.allowed if jump else near, borne + PRESSING / 2 * ~near, np.inf)
        gains = borne.min(axis=1) < net.sum(axis=1) - PRESSING
        return np.where(gains, borne.argmin(axis=1), mode)

    def fixed(self, mode: np.ndarray) -> NonlinearConstraint:
        """The limits of one mode for each element. They get slacks, like any nonlinear row."""
        chosen = self.limits[np.arange(len(mode)), mode]
        used = chosen[..., :-1].any(axis=2) & (mode != UNDECIDED)[:, None]
        element, limits, margin = np.nonzero(used)[0], chosen[used], self.margin[used]
        rows, columns = np.arange(len(element)), self.variables[element].T
        return NonlinearConstraint(
            self.name,
            self.step[element],
            self.names[element],
            np.ones(len(rows)),
            lambda x: margin,
            [],
            [(rows, *pair) for pair in zip(limits.T, columns, strict=False)],
            equality=False,
            constant=limits[:, -1],
        )


@dataclass(kw_only=True)
class Problem(Programme):
    """A programme with nonlinear constraints, and a first guess.

    A step of one `step_scale` in a variable makes an error of about one unit in the linearised
    constraints. It is infinite for the variables that enter none of them nonlinearly.
    """

    start: np.ndarray
    step_scale: np.ndarray
    constraints: list[NonlinearConstraint]
    disjunctions: list[Disjunction] = field(default_factory=list)
    #: Whether a point near the optimum will do, as it only serves as a start.
    is_rough: bool = False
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
    #: The mode of each element of each disjunction.
    modes: tuple[np.ndarray, ...] = ()
