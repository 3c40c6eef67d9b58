"""Turn rows with one variable into bounds. PyPSA states nearly every limit as such a row."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_hcng.numerics.programme import Problem

_PASSES = 4
_SLIGHT = 1e-7


@dataclass
class Presolved:
    """Tightened bounds, and the rows that remain."""

    problem: Problem
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray
    feasible: bool
    #: For each pass and side: the rows that gave a bound, their columns and coefficients.
    sources: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]

    @property
    def free(self) -> np.ndarray:
        return self.low < self.high

    def all_duals(self, duals: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Duals of every row, from those of the remaining rows.

        `gradient` is that of the cost and the priced nonlinear rows. A column's reduced cost goes
        to the row that gave its binding bound, the latest passes first.
        """
        matrix = self.problem.matrix
        full = np.zeros(matrix.shape[0])
        full[self.rows] = duals
        reduced = gradient - matrix.T @ full
        for side, rows, columns, coefficients in reversed(self.sources):
            share = side * np.maximum(side * reduced[columns], 0) / coefficients
            full[rows] += share
            reduced -= matrix[rows].T @ share
        return full


def presolve(problem: Problem) -> Presolved:
    """Remove singleton and empty rows, a few times over as variables become fixed."""
    matrix, low, high = problem.matrix, problem.low.copy(), problem.high.copy()
    alive = np.isfinite(problem.row_low) | np.isfinite(problem.row_high)
    row_of = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    sources, feasible = [], True
    for remaining in range(_PASSES, -1, -1):
        fixed = low >= high
        loose = ~fixed[matrix.indices]
        count = np.bincount(row_of[loose], minlength=len(alive))
        constant = matrix @ np.where(fixed, low, 0.0)
        empty, margin = alive & (count == 0), _SLIGHT * (1 + np.abs(constant))
        broken = (constant < problem.row_low - margin) | (constant > problem.row_high + margin)
        feasible &= not (broken & empty).any()
        alive &= ~empty
        entries = np.flatnonzero(loose & (alive & (count == 1))[row_of])
        if not len(entries) or not remaining:
            break
        rows, columns, a = row_of[entries], matrix.indices[entries], matrix.data[entries]
        ends = np.sort(
            (np.array([problem.row_low, problem.row_high])[:, rows] - constant[rows]) / a, 0
        )
        equal = problem.row_low[rows] == problem.row_high[rows]
        for side, bound, values in ((1, low, ends[0]), (-1, high, ends[1])):
            (np.maximum if side > 0 else np.minimum).at(bound, columns, values)
            binding = np.flatnonzero((values == bound[columns]) & np.isfinite(values))
            binding = binding[np.argsort(~equal[binding], kind="stable")]
            binding = binding[np.unique(columns[binding], return_index=True)[1]]
            sources.append((side, rows[binding], columns[binding], a[binding]))
        alive[rows] = False
        crossed = low > high
        feasible &= not (low - high > _SLIGHT * (1 + np.abs(low)))[crossed].any()
        high[crossed] = low[crossed]
    return Presolved(problem, low, high, np.flatnonzero(alive), bool(feasible), sources)


def without_free_capacities(
    presolved: Presolved,
) -> tuple[Presolved, Callable[[np.ndarray], np.ndarray]]:
    """Leave out the variables that cost nothing and only loosen rows as they grow, with those rows.

    A barrier would push them without end. The function gives each the value that a point needs.
    """
    problem, rows = presolved.problem, presolved.problem.rows.take(presolved.rows)
    entries, size = rows.matrix.tocoo(), len(problem.cost)
    loosens = np.isinf(np.where(entries.data > 0, rows.high[entries.row], rows.low[entries.row]))
    free = (problem.cost == 0) & np.isinf(presolved.high) & np.isfinite(presolved.low)
    free &= np.bincount(entries.col[~loosens & (entries.data != 0)], minlength=size) == 0
    free &= np.diff(problem.hessian.indptr) == 0
    for each in problem.constraints:
        for labels in (
            *(x for term in each.terms for x in term.arguments),
            *(x[2] for x in each.linear),
        ):
            free[labels] = False
    own = free[entries.col] & (entries.data != 0)
    row, column, a = entries.row[own], entries.col[own], entries.data[own]

    def restored(x: np.ndarray) -> np.ndarray:
        lacking = (np.where(a > 0, rows.low[row], rows.high[row]) - (rows.matrix @ x)[row]) / a
        x = x.copy()
        np.maximum.at(x, column, x[column] + lacking)
        return x

    high = np.where(free, presolved.low, presolved.high)
    return replace(presolved, high=high, rows=np.delete(presolved.rows, row)), restored
