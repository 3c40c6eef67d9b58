"""Factorisations of a symmetric matrix whose pattern stays, and the choice among them."""

import ctypes
import os
import weakref
from functools import cache
from importlib.metadata import PackageNotFoundError, files
from typing import Any, Protocol

import numpy as np
import pymetis
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

#: Set this variable to 0 to leave PARDISO unused even though it is installed.
SWITCH = "HCNG_FAST"
#: From these orders on, PARDISO and nested dissection repay their analysis.
_FOR_PARDISO, _FOR_DISSECTION = 20_000, 20_000
#: From this mean length of the factor's columns, SuperLU's dense blocks are faster than QDLDL.
_WIDE = 200
#: A row with this many times the mean number of entries is dense, as a capacity over time is. Such
#: rows come last if there are no more than the second figure times the root of the order.
_DENSE, _FEW_DENSE = 6, 4


class Factorisation(Protocol):
    """Of a matrix that is given by its upper triangle. A singular one raises a RuntimeError."""

    def update(self, upper: sparse.csc_matrix) -> None: ...

    def solve(self, right: np.ndarray) -> np.ndarray: ...

    def negative_pivots(self) -> int: ...


def _numbered(upper: sparse.csc_matrix) -> sparse.csc_matrix:
    """The pattern with each entry's position, from 1, by which a reordering finds its values."""
    return sparse.csc_matrix((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr))


class Qdldl:
    """LDLᵀ in a minimum-degree order, which suits small and narrow matrices."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        self._solver = qdldl.Solver(upper, upper=True)

    def update(self, upper: sparse.csc_matrix) -> None:
        self._solver.update(upper, upper=True)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._solver.solve(right)

    def negative_pivots(self) -> int:
        return int((self._solver.factors()[1] < 0).sum())


class SuperLu:
    """LU without pivoting in the order of a nested dissection, which suits a network over time."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        numbered = _numbered(upper)
        graph = (sparse.triu(numbered, 1) + sparse.triu(numbered, 1).T).tocsr()
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        degree = np.diff(graph.indptr)
        few = (degree > _DENSE * degree.mean()).sum() <= _FEW_DENSE * len(degree) ** 0.5
        options = pymetis.Options(pfactor=10 * _DENSE * int(few))
        order = np.array(pymetis.nested_dissection(adjacency, options=options)[0])
        self._matrix = (numbered + sparse.triu(numbered, 1).T).tocsr()[order][:, order].tocsc()
        self._source, self._order = self._matrix.data.astype(int) - 1, order
        self.update(upper)

    def update(self, upper: sparse.csc_matrix) -> None:
        self._matrix.data = upper.data[self._source]
        options = {"SymmetricMode": True, "Equil": False}
        self._factors = splu(self._matrix, "NATURAL", diag_pivot_thresh=0, options=options)

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = np.empty(len(right))
        x[self._order] = self._factors.solve(right[self._order])
        return x

    def negative_pivots(self) -> int:
        return int((self._factors.U.diagonal() < 0).sum())

    def is_wide(self) -> bool:
        lengths = np.diff(self._factors.L.indptr).astype(float)
        return bool(lengths @ lengths > _WIDE * lengths.sum())


@cache
def _mkl() -> Any:
    """The library of the package `mkl`, or None. Its wrappers would repeat the analysis."""
    try:
        found = [path for path in files("mkl") or () if "mkl_rt." in path.name]
        return ctypes.CDLL(str(next(p for p in found if p.suffix != ".lib").locate()))
    except (PackageNotFoundError, StopIteration, OSError):
        return None


#: PARDISO's `iparm`, counted from 0. The others are 0.
_IPARM = {
    0: 1,  # these values replace the defaults
    1: 2,  # the order is METIS's, which is repeatable on one thread
    9: 13,  # only pivots below 1e-13 of the norm are raised, as the matrix is regularised already
    20: 3,  # Bunch and Kaufman's pivots, and no refinement of its own
    23: 1,  # the factorisation in two levels
    34: 1,  # indices count from 0
}
_SYMMETRIC_INDEFINITE, _ANALYSE, _FACTORISE, _SOLVE, _RELEASE = -2, 11, 22, 33, -1


def _call(
    handle: np.ndarray, iparm: np.ndarray, a: sparse.csr_matrix, phase: int, *vectors: Any
) -> None:
    def number(value: int) -> Any:
        return ctypes.byref(ctypes.c_int(value))

    vectors = vectors or (np.zeros(1), np.zeros(1))
    state, data, starts, columns, settings, right, x = (
        array.ctypes.data_as(ctypes.c_void_p)
        for array in (handle, a.data, a.indptr, a.indices, iparm, *vectors)
    )
    one, error, size = number(1), ctypes.c_int(0), a.shape[0]
    _mkl().pardiso(
        *(state, one, one, number(_SYMMETRIC_INDEFINITE), number(phase), number(size)),
        *(data, starts, columns, None, one, settings, number(0), right, x, ctypes.byref(error)),
    )
    if error.value in (-2, -9):
        raise MemoryError("PARDISO has too little memory: solve fewer snapshots at once.")
    if error.value:
        raise RuntimeError(f"PARDISO ended with the error {error.value}")


class Pardiso:
    """MKL's supernodal LDLᵀ, on several threads."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        self._matrix = _numbered(upper).tocsr()
        self._source = self._matrix.data.astype(int) - 1
        self._iparm = np.zeros(64, np.int32)
        self._iparm[list(_IPARM)] = list(_IPARM.values())
        self._state = np.zeros(64, np.int64), self._iparm, self._matrix
        self._rows = np.repeat(np.arange(upper.shape[0]), np.diff(self._matrix.indptr))
        weakref.finalize(self, _call, *self._state, _RELEASE)
        _call(*self._state, _ANALYSE)
        self.update(upper)

    def update(self, upper: sparse.csc_matrix) -> None:
        """Large diagonals are scaled to 1, as the norm decides which pivots count as small."""
        a, values = self._matrix, upper.data[self._source]
        self._scale = scale = np.maximum(np.abs(values[a.indptr[:-1]]), 1) ** -0.5
        a.data[:] = values * scale[self._rows] * scale[a.indices]
        _call(*self._state, _FACTORISE)

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = np.empty(len(right))
        _call(*self._state, _SOLVE, right * self._scale, x)
        return x * self._scale

    def negative_pivots(self) -> int:
        return int(self._iparm[22])


def has_pardiso() -> bool:
    """Whether the extra `fast` is installed and not switched off."""
    return os.environ.get(SWITCH) != "0" and _mkl() is not None


def factorise(upper: sparse.csc_matrix) -> Factorisation:
    """Factorise a matrix by the method that will be fastest for its pattern."""
    if not np.isfinite(upper.data).all():
        raise RuntimeError("the matrix is not finite")
    if upper.shape[0] >= _FOR_PARDISO and has_pardiso():
        return Pardiso(upper)
    if upper.shape[0] >= _FOR_DISSECTION and (dissected := SuperLu(upper)).is_wide():
        return dissected
    return Qdldl(upper)
