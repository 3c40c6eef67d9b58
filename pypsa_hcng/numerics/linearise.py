"""The programme of one round: the problem in scaled steps from a point, with every row linear."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.derivatives import gradient_and_hessian, partial
from pypsa_hcng.numerics.presolve import Presolved
from pypsa_hcng.numerics.programme import Programme, Term, typical_size

#: Slopes are taken no nearer to zero than this share of a term's `floor`.
_SLOPE_FLOOR = 1e-4
#: The finite difference that gives second derivatives, in step scales.
_CURVATURE_STEP = 1e-6
#: The same for the exact Hessian, which must resolve the narrowest rounded corner.
_HESSIAN_STEP = 1e-9


class _Pattern:
    """Assembles a matrix of fixed structure from a vector of values."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.used = np.flatnonzero((rows >= 0) & (columns >= 0))
        width = max(shape[1], 1)
        keys = rows[self.used].astype(np.int64) * width + columns[self.used]
        unique, self.slot = np.unique(keys, return_inverse=True)
        self.indices = (unique % width).astype(np.int32)
        self.indptr = np.searchsorted(unique, np.arange(shape[0] + 1) * width).astype(np.int32)
        self.shape = shape

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        data = np.bincount(self.slot, values[self.used], len(self.indices)).astype(float)
        return sparse.csr_array((data, self.indices, self.indptr), self.shape)


def _join(parts: list, dtype: type = float) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])


class Linearisation:
    """Builds each round's programme. Each nonlinear row has penalised slacks."""

    def __init__(self, presolved: Presolved, price: float | None = None) -> None:
        """`price` is what a unit of a variable typically costs; by default it is guessed."""
        self.presolved, self.problem = presolved, presolved.problem
        problem, constraints = self.problem, self.problem.constraints
        self.columns = np.flatnonzero(presolved.free)
        self.matrix = problem.matrix[presolved.rows]
        self.row_low, self.row_high = (
            problem.row_low[presolved.rows],
            problem.row_high[presolved.rows],
        )
        self.unit = _join([constraint.unit for constraint in constraints])
        self.is_equality = _join(
            [np.full(constraint.size, constraint.equality) for constraint in constraints], bool
        )
        self.offsets = np.cumsum([0, *(constraint.size for constraint in constraints)])
        self._scale(price)

        linear = self.matrix.tocoo()
        self.entry_rows, self.entry_columns = self._entries()
        count, first_nonlinear = len(self.columns), len(self.row_low)
        self.slack_rows = np.r_[np.arange(len(self.unit)), np.flatnonzero(self.is_equality)]
        self.slack_signs = np.r_[-np.ones(len(self.unit)), np.ones(self.is_equality.sum())]
        self.size = count + len(self.slack_rows)
        place = np.full(len(problem.cost), -1)
        place[self.columns] = np.arange(count)
        rows = np.r_[
            linear.row, first_nonlinear + self.entry_rows, first_nonlinear + self.slack_rows
        ]
        columns = np.r_[place[linear.col], place[self.entry_columns], np.arange(count, self.size)]
        # A programme has its equalities first.
        equal = np.r_[self.row_low == self.row_high, self.is_equality]
        self._order, self.equalities = np.argsort(~equal, kind="stable"), int(equal.sum())
        position = np.argsort(self._order)
        self._pattern = _Pattern(position[rows], columns, (len(equal), self.size))
        #: Whether each row of a programme is a nonlinear one, and where each of those stands.
        self.is_nonlinear = self._order >= first_nonlinear
        self.nonlinear_rows = position[first_nonlinear:]
        self.bounds = presolved.low, presolved.high
        self.linear_values = linear.data * self.scale[linear.col] / self.row_scale[linear.row]
        q, diagonal = problem.hessian.tocoo(), np.arange(count)
        self.q_values = q.data * self.scale[q.row] * self.scale[q.col] / self.cost_unit
        self._place = place
        self._hessian_entries = np.r_[place[q.row], diagonal], np.r_[place[q.col], diagonal]
        self.hessian = _Pattern(*self._hessian_entries, (self.size, self.size))
        self.has_corners = any(constraint.has_corners for constraint in constraints)

    def _scale(self, price: float | None) -> None:
        """Measure variables in a typical right-hand side, and cost in what that much costs."""
        problem, presolved = self.problem, self.presolved
        width = presolved.high - presolved.low
        targets = problem.row_low[problem.row_low == problem.row_high]
        quantity = typical_size(targets, 0.9) or typical_size(width[width < 1e6], 0.5) or 1.0
        self.scale = np.minimum(np.minimum(width, problem.step_scale), quantity)
        narrow = np.isfinite(problem.step_scale) & np.isfinite(width)
        self.scale[narrow] = np.minimum(width, problem.step_scale / 4)[narrow]
        self.scale[problem.integer & presolved.free] = 1.0
        self._widen(np.isinf(problem.step_scale) & ~problem.integer, width)
        terms = abs(self.matrix) @ sparse.diags_array(self.scale)
        self.row_scale = terms.max(axis=1).toarray().ravel() if terms.shape[0] else np.zeros(0)
        slopes = (np.abs(problem.cost) + problem.hessian.diagonal() * self.scale) * presolved.free
        mean = slopes.sum() / max(np.count_nonzero(slopes), 1)
        usual = typical_size(slopes, 0.3)
        self.cost_unit = (price or float(np.clip(0.1 * mean, usual, 100 * usual))) * quantity or 1.0
        self._quantity = quantity
        #: The highest cost of any variable, per typical quantity, in cost units.
        self.highest_price = max(float(slopes.max(initial=0)) * quantity / self.cost_unit, 1.0)

    def _widen(self, wanted: np.ndarray, width: np.ndarray) -> None:
        """Enlarge the scale of what is small in all its rows: stored energy, then its capacity."""
        entries = self.matrix.tocoo()
        row, column, size = entries.row, entries.col, np.abs(entries.data)
        equal = (self.row_low == self.row_high)[row]
        balanced = np.bincount(column[equal], minlength=len(width)) > 0
        for used in (equal, ~balanced[column]):
            largest, fitting = np.zeros(len(self.row_low)), np.full(len(width), np.inf)
            np.maximum.at(largest, row, size * self.scale[column])
            np.minimum.at(fitting, column[used], (largest[row] / size)[used])
            grown = np.minimum(np.minimum(fitting, width), 1e3 * self.scale)
            self.scale = np.where(wanted & np.isfinite(fitting), grown, self.scale)

    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = [], []
        for constraint, offset in zip(self.problem.constraints, self.offsets, strict=False):
            entries = [
                (term.rows, labels) for term in constraint.terms for labels in term.arguments
            ]
            for where, labels in entries + [(r, labels) for r, _, labels in constraint.linear]:
                rows.append(offset + where)
                columns.append(labels)
        return _join(rows, int), _join(columns, int)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The nonlinear rows, in their units."""
        return (
            _join([constraint.residual(x) for constraint in self.problem.constraints]) / self.unit
        )

    def violation(self, residual: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, np.abs(residual), np.maximum(residual, 0))

    def tolerance(self, x: np.ndarray) -> np.ndarray:
        return (
            _join(
                [
                    np.broadcast_to(constraint.tolerance(x), constraint.size)
                    for constraint in self.problem.constraints
                ]
            )
            / self.unit
        )

    def _terms(self) -> Iterator[tuple[Term | None, np.ndarray, Any]]:
        """In the order of the entries: each term or linear part, its rows, and its coefficients."""
        for constraint, offset in zip(self.problem.constraints, self.offsets, strict=False):
            yield from ((term, offset + term.rows, None) for term in constraint.terms)
            yield from ((None, offset + rows, values) for rows, values, _ in constraint.linear)

    def _point(self, term: Term, x: np.ndarray, floor: float) -> tuple[list, list]:
        """A term's arguments, kept off zero if it has a floor, and a small step away from zero."""
        point = [x[labels] for labels in term.arguments]
        if term.floor is not None:
            least = term.floor * max(floor, _SLOPE_FLOOR)
            point[-1] = np.copysign(np.maximum(np.abs(point[-1]), least), point[-1])
        sizes = (np.nan_to_num(self.problem.step_scale[c], posinf=1.0) for c in term.arguments)
        return point, [np.copysign(size, at) for size, at in zip(sizes, point, strict=True)]

    def derivatives(
        self, x: np.ndarray, floor: float, curved: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """First and second derivative of each nonlinear entry, in the rows' units.

        An argument that has a floor counts as at least the share `floor` of it.
        """
        slopes, second = [], []
        for term, rows, coefficients in self._terms():
            if term is None:
                slopes.append(np.broadcast_to(coefficients, len(rows)))
                second.append(np.zeros(len(rows)))
                continue
            point, sizes = self._point(term, x, floor)
            for which, labels in enumerate(term.arguments):
                slopes.append(partial(term.function, point, which))
                second.append(np.zeros(len(rows)))
                if curved and term.curved and np.isfinite(self.problem.step_scale[labels]).any():
                    step = sizes[which] * _CURVATURE_STEP
                    moved = [v + step if i == which else v for i, v in enumerate(point)]
                    second[-1] = (partial(term.function, moved, which) - slopes[-1]) / step
        unit = self.unit[self.entry_rows]
        return _join(slopes) / unit, _join(second) / unit

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, _Pattern]:
        """For each pair of arguments of a term: its row, its scale, and the Hessian's pattern."""
        parts = [
            (rows, first, second)
            for term, rows, _ in self._terms()
            for first, second in (product(term.arguments, repeat=2) if term else ())
        ]
        rows, first, second = (_join([part[i] for part in parts], int) for i in range(3))
        place, (top, left) = self._place, self._hessian_entries
        pattern = _Pattern(np.r_[top, place[first]], np.r_[left, place[second]], self.hessian.shape)
        return rows, self.scale[first] * self.scale[second] / self.unit[rows], pattern

    def exact_derivatives(
        self, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """The entries' slopes, and the scaled Hessian of the cost plus `y` times the rows."""
        slopes, second = [], []
        for term, rows, coefficients in self._terms():
            if term is None:
                slopes.append(np.broadcast_to(coefficients, len(rows)))
                continue
            point, sizes = self._point(term, x, 0.0)
            steps = [size * _HESSIAN_STEP for size in sizes]
            gradient, hessian = gradient_and_hessian(term.function, point, steps)
            slopes.append(gradient.ravel())
            second.append(hessian.ravel())
        rows, scale, pattern = self._pairs
        values = np.r_[self.q_values, np.zeros(len(self.columns)), _join(second) * y[rows] * scale]
        return _join(slopes) / self.unit[self.entry_rows], pattern.matrix(values)

    def by_row(self, slopes: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The first-order change of each nonlinear row, for a change of the variables."""
        return np.bincount(self.entry_rows, slopes * change[self.entry_columns], len(self.unit))

    def stride(self, x: np.ndarray, step: np.ndarray) -> float:
        """The length of a step in step scales. A size without limit may grow in proportion."""
        columns, (low, high) = self.columns, self.bounds
        allowed = np.maximum(self.problem.step_scale, x * ((low == 0) & np.isinf(high)))[columns]
        return float(np.abs(step[: len(columns)] * self.scale[columns] / allowed).max(initial=1e-9))

    def smooth(self, width: float) -> None:
        for constraint in self.problem.constraints:
            constraint.smooth(width)

    def by_column(self, entries: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Sum the nonlinear entries, weighted by their rows' multipliers, for each variable."""
        weighted = entries * multipliers[self.entry_rows]
        return np.bincount(self.entry_columns, weighted, len(self.problem.cost))

    def programme(
        self,
        x: np.ndarray,
        residual: np.ndarray,
        slopes: np.ndarray,
        curvature: np.ndarray | sparse.csr_array,
        penalty: float | np.ndarray,
        radius: float = np.inf,
    ) -> Programme:
        """The step from `x`, within `radius` step scales.

        `curvature` is per variable in cost units, or the whole Hessian from `exact_derivatives`.
        """
        problem, columns, scale = self.problem, self.columns, self.scale[self.columns]
        values = np.r_[
            self.linear_values, slopes * self.scale[self.entry_columns], self.slack_signs
        ]
        activity = self.matrix @ x
        unbounded = np.where(self.is_equality, 0.0, -np.inf)
        row_low = np.r_[(self.row_low - activity) / self.row_scale, unbounded - residual]
        row_high = np.r_[(self.row_high - activity) / self.row_scale, -residual]
        box = radius * problem.step_scale[columns]
        low = np.maximum((self.presolved.low - x)[columns], -box) / scale
        high = np.minimum((self.presolved.high - x)[columns], box) / scale
        gradient = (problem.cost + problem.hessian @ x)[columns] * scale / self.cost_unit
        slacks = np.zeros(len(self.slack_rows))
        if isinstance(curvature, np.ndarray):
            curvature = self.hessian.matrix(np.r_[self.q_values, curvature[columns] * scale**2])
        return Programme(
            cost=np.r_[gradient, slacks + penalty],
            hessian=curvature,
            matrix=self._pattern.matrix(values),
            row_low=row_low[self._order],
            row_high=row_high[self._order],
            low=np.r_[low, slacks],
            high=np.r_[high, slacks + np.inf],
            integer=np.r_[problem.integer[columns], slacks > 0],
        )

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The point after a step. What has come within rounding of a bound is put on it."""
        low, high, near = self.presolved.low, self.presolved.high, 1e-9 * self.scale
        x = x.copy()
        x[self.columns] += step[: len(self.columns)] * self.scale[self.columns]
        return np.where(x < low + near, low, np.where(x > high - near, high, x))

    def better_price(self, x: np.ndarray) -> float | None:
        """The mean price that a solution pays, if the guess was too high to resolve its cost."""
        slopes = np.abs(self.problem.cost + self.problem.hessian @ x / 2) * self.presolved.free
        bought = float(np.abs(x[slopes > 0]).sum())
        if bought < 1e-3 * self._quantity:
            return None
        paid = float(slopes @ np.abs(x)) / bought
        return paid if self.cost_unit > 30 * paid * self._quantity else None

    def cost_size(self, x: np.ndarray) -> float:
        """What changes in the cost are measured against, even where its terms cancel."""
        terms = float(np.abs(self.problem.cost) @ np.abs(x))
        return max(terms, abs(self.problem.objective(x)), self.cost_unit)

    def slack(self, step: np.ndarray) -> np.ndarray:
        """By how much a step breaks each of the linearised rows."""
        return np.bincount(self.slack_rows, step[len(self.columns) :], len(self.unit))

    def split_duals(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linear rows' duals in the problem's units, and the others' scaled multipliers."""
        ordered = np.empty(len(duals))
        ordered[self._order] = duals
        count = len(self.row_low)
        return ordered[:count] * self.cost_unit / self.row_scale, -ordered[count:]
