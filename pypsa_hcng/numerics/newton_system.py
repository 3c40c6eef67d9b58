"""The linear system of an interior-point step, factorised on a pattern that never changes."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.factorisations import Factorisation, factorise
from pypsa_hcng.numerics.programme import Programme

#: Regularisation that makes the system quasi-definite, so that it factorises without pivoting.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-8, 1e-9
#: Relative errors of a solve. Above the first it is refined, and above the second it is redone
#: with ten times the regularisation, at most `_MOST_ATTEMPTS` times.
_ACCURATE, _USABLE = 1e-6, 1e-3
_MOST_ATTEMPTS = 6
#: After a solve with an error below this, those with the same factors are not checked.
_TRUSTED = 1e-8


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
        self._solver: Factorisation | None = None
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
        self._lower, self._doubtful = self._upper.T, True
        if self._solver is None:
            self._solver = factorise(self._upper)
        else:
            self._solver.update(self._upper)

    def is_convex(self) -> bool:
        """Whether the last factorisation has the inertia of a minimum: a negative pivot a row."""
        assert self._solver is not None
        return self._solver.negative_pivots() + (self._inverse < 0).sum() == self.height

    def _solve(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The solution, refined if need be, and its relative error."""
        assert self._solver is not None
        right = np.concatenate([a[self._kept], b - self.matrix @ (self._inverse * a)])
        x, error, size = self._solver.solve(right), 0.0, np.abs(right).max(initial=1e-300)
        for refined in (False, True) if self._doubtful else ():
            left = right - self._upper @ x - self._lower @ x + self._main * x
            if (error := float(np.abs(left).max() / size)) < _ACCURATE or refined:
                self._doubtful = refined or not error < _TRUSTED
                break
            x += self._solver.solve(left)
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
