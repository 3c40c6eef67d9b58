"""Linear rows, and the bounds that they imply."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_hcng.network.labels import LinearTerm
from pypsa_hcng.physics.constants import Array

#: Rounding is covered by this share of the terms of a sum.
ROUNDING = 1e-12


class LinearRows(NamedTuple):
    """`low <= matrix x <= high`."""

    matrix: sparse.csr_array
    low: np.ndarray
    high: np.ndarray

    def take(self, which: np.ndarray) -> "LinearRows":
        return LinearRows(self.matrix[which], self.low[which], self.high[which])


def rows_of(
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
