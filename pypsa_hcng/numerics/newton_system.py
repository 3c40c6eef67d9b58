"""The linear system of an interior-point step, factorised on a pattern that never changes."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymetis
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_hcng.numerics.programme import Programme

#: Regularisation that makes the system quasi-definite, so that it factorises without pivoting.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-8, 1e-9
#: Relative errors of a solve. Above the first it is refined, and above the second it is redone
#: with ten times the regularisation, at most `_MOST_ATTEMPTS` times.
_ACCURATE, _USABLE = 1e-6, 1e-3
_MOST_ATTEMPTS = 6
#: From this order, and this mean length of the factor's columns, dense blocks pay off.
_LARGE, _WIDE = 20_000, 200


class _Supernodal:
    """SuperLU in the order of a nested dissection, which suits a network stacked over time."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        numbered = upper.copy()
        numbered.data = np.arange(1.0, upper.nnz + 1)
        graph = (sparse.triu(numbered, 1) + sparse.triu(numbered, 1).T).tocsr()
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        order = np.array(pymetis.nested_dissection(adjacency)[0])
        self._matrix = (numbered + sparse.triu(numbered, 1).T).tocsr()[order][:, order].tocsc()
        self._source, self._order = self._matrix.data.astype(int) - 1, order
        self.update(upper, upper=True)

    def update(self, values: sparse.csc_matrix, upper: bool) -> None:
        self._matrix.data = values.data[self._source]
        options = {"SymmetricMode": True, "Equil": False}
        self._factors = splu(self._matrix, "NATURAL", diag_pivot_thresh=0, options=options)

    def pivots(self) -> np.ndarray:
        return self._factors.U.diagonal()

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = np.empty(len(right))
        x[self._order] = self._factors.solve(right[self._order])
        return x


class NewtonSystem:
    """Solves `(H + D) d + Aᵀy = a` and `A d = b` for a programme and a diagonal D.

    A is the programme's rows with a further column, of -1, for the value of each inequality.
    Columns with a single entry, which are most of them, are folded into the diagonal.
    """

    def __init__(self, programme: Programme, equalities: int) -> None:
        p, entries = programme, programme.matrix.tocoo()
        self.height = len(p.row_low)
        own = np.arange(self.height - equalities)
        rows, columns = np.r_[entries.row, equalities + own], np.r_[entries.col, len(p.cost) + own]
        self.width = len(p.cost) + len(own)
        self._ones = -np.ones(len(own))
        self._order = np.lexsort((columns, rows))
        indptr = np.searchsorted(rows[self._order], np.arange(self.height + 1))
        shape = self.height, self.width
        self.matrix = sparse.csr_array((np.zeros(len(rows)), columns[self._order], indptr), shape)

        h = p.hessian.tocoo()
        self._cross = np.flatnonzero(h.row < h.col)
        self._diagonal = np.flatnonzero(h.row == h.col), h.row[h.row == h.col]
        folded = np.bincount(columns, minlength=self.width) <= 1
        folded[np.r_[h.row[self._cross], h.col[self._cross]]] = False
        self._kept = np.flatnonzero(~folded)
        self._folded = folded
        place, top = np.cumsum(~folded) - 1, len(self._kept)
        self._inner, self._outer = np.flatnonzero(~folded[columns]), np.flatnonzero(folded[columns])
        self._outer_rows, self._outer_columns = rows[self._outer], columns[self._outer]
        each = np.arange(top + self.height)
        i = np.r_[each, place[h.row[self._cross]], place[columns[self._inner]]]
        j = np.r_[each, place[h.col[self._cross]], top + rows[self._inner]]
        numbered = sparse.csc_matrix((np.arange(1.0, len(i) + 1), (i, j)), (len(each), len(each)))
        self._source, self._upper = numbered.data.astype(int) - 1, numbered
        self._solver: Any = None
        #: A factor on the regularisation, which rises when rounding spoils a solve.
        self.regularisation = 1.0

    def load(self, programme: Programme) -> None:
        """Take the coefficients of the next programme."""
        self._values = np.r_[programme.matrix.data, self._ones]
        self.matrix.data = self._values[self._order]
        self.transpose = self.matrix.T
        self._hessian = programme.hessian.data

    def _factorise(self, barrier: np.ndarray) -> None:
        diagonal = barrier + _PRIMAL_SHIFT * self.regularisation
        diagonal[self._diagonal[1]] += self._hessian[self._diagonal[0]]
        self._inverse = self._folded / diagonal
        folded = self._values[self._outer] ** 2 * self._inverse[self._outer_columns]
        below = (
            -np.bincount(self._outer_rows, folded, self.height) - _DUAL_SHIFT * self.regularisation
        )
        self._main = np.concatenate([diagonal[self._kept], below])
        parts = self._main, self._hessian[self._cross], self._values[self._inner]
        self._upper.data = np.concatenate(parts)[self._source]
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
            if len(self._main) > _LARGE:
                lengths = np.diff(self._solver.factors()[0].tocsc().indptr).astype(float)
                if lengths @ lengths > _WIDE * lengths.sum():
                    self._solver = _Supernodal(self._upper)
        else:
            self._solver.update(self._upper, upper=True)

    def is_convex(self) -> bool:
        """Whether the last factorisation has the inertia of a minimum: a negative pivot a row."""
        supernodal = isinstance(self._solver, _Supernodal)
        pivots = self._solver.pivots() if supernodal else self._solver.factors()[1]
        return (pivots < 0).sum() + (self._inverse < 0).sum() == self.height

    def _solve(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The solution, refined if need be, and its relative error."""
        right = np.concatenate([a[self._kept], b - self.matrix @ (self._inverse * a)])
        x, left, size = np.zeros(len(right)), right, np.abs(right).max(initial=1e-300)
        for _ in range(2):
            x = x + self._solver.solve(left)
            left = right - self._upper @ x - self._upper.T @ x + self._main * x
            if (error := float(np.abs(left).max() / size)) < _ACCURATE:
                break
        y = x[len(self._kept) :]
        d = self._inverse * (a - self.transpose @ y)
        d[self._kept] = x[: len(self._kept)]
        return d, y, error

    def solve(
        self, a: np.ndarray, b: np.ndarray, barrier: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve with a new diagonal `barrier`, or with the last one.

        The factorisation does not pivot. If rounding spoils it, its regularisation is raised.
        """
        for _ in range(_MOST_ATTEMPTS):
            if barrier is not None:
                with suppress(RuntimeError):
                    self._factorise(barrier)
            if self._solver is not None:
                d, y, error = self._solve(a, b)
                if error < _USABLE or barrier is None:
                    return d, y
            self.regularisation *= 10
        raise FloatingPointError("the Newton system is singular")
