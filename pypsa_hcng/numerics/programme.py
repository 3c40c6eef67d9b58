"""Linear rows, and the quadratic programme that every back end takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.derivatives import Array

#: (coefficients, columns) of one term in each of some rows.
LinearTerm = tuple[Array, np.ndarray]
#: Rounding is covered by this share of the terms of a sum.
ROUNDING = 1e-12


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
