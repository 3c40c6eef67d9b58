"""A scaled programme, and the bound that any multipliers of its rows prove."""

from dataclasses import dataclass
from time import thread_time
from typing import NamedTuple

import highspy
import numpy as np
import piqp
from scipy import sparse

from pypsa_hcng.numerics.programme import ROUNDING, LinearRows
from pypsa_hcng.solve.bound.box import Box, EmptyBox

#: Bounds this many units away count as none.
FAR = 1e4
#: The most, per unit of a column without a bound, that its reduced cost may be out.
_DUAL_TOLERANCE = 1e-7
_CLEARLY_INFEASIBLE = 1e-5
_INTEGER_MARGIN = 1e-5
_MOST_ITERATIONS = 120
#: A programme with more rows than this may take seconds to solve.
_LARGE = 40_000


@dataclass
class Programme:
    """Minimise `constant + cost·u + u·hessian·u / 2`, in cost units, over rows and bounds.

    `u` is the scaled step of the columns that are not fixed: `x = origin + scale · u`.
    """

    cost: np.ndarray
    hessian: sparse.csr_array
    constant: float
    rows: LinearRows
    low: np.ndarray
    high: np.ndarray
    columns: np.ndarray
    origin: np.ndarray
    scale: np.ndarray

    def point(self, u: np.ndarray) -> np.ndarray:
        x = self.origin.copy()
        x[self.columns] += self.scale * u
        return x


def programme_of(
    cost: np.ndarray, hessian: sparse.csr_array, rows: LinearRows, box: Box, near: np.ndarray
) -> Programme:
    """Scale a programme around a point, without its fixed columns and the rows that cannot bind."""
    columns, origin = np.flatnonzero(box.low < box.high), np.clip(near, box.low, box.high)
    scale = (box.unit * np.clip(box.widths(), 1e-2, 1))[columns]
    low, high = ((bound - origin)[columns] / scale for bound in (box.low, box.high))
    scaling = sparse.diags_array(scale)
    matrix, activity = rows.matrix[:, columns] @ scaling, rows.matrix @ origin
    size = abs(matrix).max(axis=1).toarray().ravel() if matrix.nnz else np.zeros(len(activity))
    noise = ROUNDING * (abs(rows.matrix) @ np.abs(origin)) * (rows.low < rows.high)
    row_low, row_high = rows.low - activity - noise, rows.high - activity + noise
    plus, minus = matrix.maximum(0), matrix.minimum(0)
    least, most = plus @ low + minus @ high, plus @ high + minus @ low
    if (np.maximum(least - row_high, row_low - most) > 1e-5 * (size + np.abs(activity) + 1)).any():
        raise EmptyBox
    kept = np.flatnonzero((size > 0) & ((least < row_low) | (most > row_high)))
    matrix = sparse.csr_array(sparse.diags_array(1 / size[kept]) @ matrix[kept])
    return Programme(
        cost=(cost + hessian @ origin)[columns] * scale,
        hessian=sparse.csr_array(scaling @ hessian[columns][:, columns] @ scaling),
        constant=float(cost @ origin + origin @ (hessian @ origin) / 2),
        rows=LinearRows(matrix, row_low[kept] / size[kept], row_high[kept] / size[kept]),
        low=low,
        high=high,
        columns=columns,
        origin=origin,
        scale=scale,
    )


class Proof(NamedTuple):
    """`cost·u >= value` on the rows and bounds, as the sum of a part for each row and column."""

    duals: np.ndarray
    reduced: np.ndarray
    by_row: np.ndarray
    by_column: np.ndarray

    @property
    def value(self) -> float:
        parts = np.r_[self.by_row, self.by_column]
        return float(parts.sum() - ROUNDING * np.abs(parts).sum())


def prove(
    cost: np.ndarray,
    rows: LinearRows,
    low: np.ndarray,
    high: np.ndarray,
    duals: np.ndarray,
    u: np.ndarray,
) -> Proof:
    """Weak duality, which holds however inexact the duals are: poor ones only weaken the bound.

    A column without a bound needs a reduced cost of zero. What rounding leaves of it is charged
    over a long way from the solution `u`.
    """
    side = np.where(duals > 0, rows.low, rows.high)
    usable = np.isfinite(side) & np.isfinite(duals)
    duals = np.where(usable, duals, 0.0)
    reduced = cost - duals @ rows.matrix
    end = np.where(reduced > 0, low, high)
    remote = (np.abs(end) > FAR) & (np.abs(reduced) <= _DUAL_TOLERANCE)
    end = np.where(remote, u - np.sign(reduced) * 100 * (1 + np.abs(u)), end)
    return Proof(duals, reduced, duals * np.where(usable, side, 0.0), reduced * end)


class Solution(NamedTuple):
    """A point `u`, and the proof of a bound on `offset + gradient·u`, which is below the cost."""

    u: np.ndarray
    gradient: np.ndarray
    offset: float
    proof: Proof
    solved: bool

    @property
    def bound(self) -> float:
        return self.offset + self.proof.value


def solution_at(p: Programme, u: np.ndarray, duals: np.ndarray, solved: bool) -> Solution:
    """A convex cost lies above its tangent at `u`, so a bound on the tangent holds for it."""
    bend = p.hessian @ u
    proof = prove(p.cost + bend, p.rows, p.low, p.high, duals, u)
    return Solution(u, p.cost + bend, p.constant - float(u @ bend) / 2, proof, solved)


def _near(bounds: np.ndarray, sign: float) -> np.ndarray:
    return np.where(sign * bounds > FAR, sign * np.inf, bounds)


def _piqp_of(p: Programme, equal: np.ndarray, ranged: np.ndarray) -> piqp.SparseSolver:
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel = 1e-8, 1e-11
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-5, 1e-7
    solver.setup(
        sparse.csc_matrix(p.hessian),
        p.cost,
        sparse.csc_matrix(p.rows.matrix[equal]),
        p.rows.low[equal],
        sparse.csc_matrix(p.rows.matrix[ranged]),
        _near(p.rows.low[ranged], -1),
        _near(p.rows.high[ranged], 1),
        _near(p.low, -1),
        _near(p.high, 1),
    )
    return solver


def solve(p: Programme, seconds: float) -> Solution:
    """Solve with PIQP. Whatever it ends with gives a valid bound, if perhaps a useless one."""
    if not len(p.cost):
        return solution_at(p, np.zeros(0), np.zeros(0), True)
    began, equal = thread_time(), p.rows.low == p.rows.high
    ranged = ~equal & ((p.rows.low >= -FAR) | (p.rows.high <= FAR))
    solver, iterations = _piqp_of(p, equal, ranged), float(_MOST_ITERATIONS)
    if len(equal) > _LARGE and np.isfinite(seconds):
        # PIQP has no time limit. One iteration, with its start, shows how many there is time for.
        solver.settings.max_iter, trial = 1, thread_time()
        solver.solve()
        iterations = (began + seconds - thread_time()) / ((thread_time() - trial) / 2 + 1e-6)
    solver.settings.max_iter = int(np.clip(iterations, 1, _MOST_ITERATIONS))
    solved, result = solver.solve() == piqp.PIQP_SOLVED, solver.result
    duals = np.zeros(len(equal))
    duals[equal], duals[ranged] = -result.y, result.z_l - result.z_u
    u = np.clip(np.nan_to_num(result.x), p.low, p.high)
    if not solved and np.isfinite(duals).all() and duals.any():
        # Duals that prove a bound above zero on no cost at all show that there is no solution.
        ray = duals / np.abs(duals).max()
        if prove(0 * p.cost, p.rows, p.low, p.high, ray, u).value > _CLEARLY_INFEASIBLE:
            raise EmptyBox
    return solution_at(p, u, duals, solved)


def highs_of(
    cost: np.ndarray,
    rows: LinearRows,
    low: np.ndarray,
    high: np.ndarray,
    integer: np.ndarray | None = None,
) -> highspy.Highs:
    """A silent HiGHS that holds a linear programme."""
    solver, matrix = highspy.Highs(), rows.matrix
    solver.setOptionValue("output_flag", False)
    solver.addCols(len(cost), cost, low, high, 0, np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    solver.addRows(
        len(rows.low), rows.low, rows.high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    if integer is not None and len(which := np.flatnonzero(integer)):
        solver.changeColsIntegrality(len(which), which, np.ones(len(which), np.uint8))
    return solver


def integer_bound(
    p: Programme, solution: Solution, integer: np.ndarray, seconds: float, gap: float
) -> float:
    """The dual bound of HiGHS's branch and bound, less a margin for its tolerances."""
    solver = highs_of(solution.gradient, p.rows, p.low, p.high, integer)
    solver.changeObjectiveOffset(solution.offset)
    solver.setOptionValue("time_limit", max(seconds, 0.0))
    solver.setOptionValue("mip_rel_gap", gap)
    solver.run()
    bound, status = solver.getInfo().mip_dual_bound, solver.getModelStatus().name
    if status not in ("kOptimal", "kTimeLimit") or not np.isfinite(bound):
        return -np.inf
    return bound - _INTEGER_MARGIN * (abs(bound) + np.abs(solution.gradient).max())
