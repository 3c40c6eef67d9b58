"""The bounds on a relaxation's columns, and the cost that any multipliers of its rows prove."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.backends import Highs, Piqp
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import ROUNDING, LinearRows, Programme, linear_programme
from pypsa_hcng.solve.bound.envelopes import Range

#: New bounds keep this many units clear of what was proved, so that no range closes by rounding.
_CLEARANCE = 1e-6
#: In place of a step: the rows of this column are too many to solve again for each bound.
PRICED = -2


class EmptyBox(Exception):
    """No dispatch lies within the bounds."""


@dataclass
class Box:
    low: np.ndarray
    high: np.ndarray
    #: The size of a typical change of each column.
    unit: np.ndarray
    #: The step that each column belongs to, or -1.
    step: np.ndarray

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, columns: np.ndarray) -> Range:
        return Range(self.low[columns], self.high[columns])

    def add(self, unit: np.ndarray, step: Array = PRICED) -> np.ndarray:
        """Add unbounded columns, and return their positions."""
        endless = np.full(len(unit), np.inf)
        self.low, self.high = np.r_[self.low, -endless], np.r_[self.high, endless]
        self.unit = np.r_[self.unit, unit]
        self.step = np.r_[self.step, np.broadcast_to(step, len(unit))]
        return np.arange(len(self) - len(unit), len(self))

    def narrow(self, columns: np.ndarray, low: Array, high: Array) -> None:
        """Take the new bounds that are tighter than the old."""
        clearance = _CLEARANCE * self.unit[columns]
        np.fmax.at(self.low, columns, low - clearance)
        np.fmin.at(self.high, columns, high + clearance)
        if (self.low[columns] > self.high[columns]).any():
            raise EmptyBox

    def widths(self) -> np.ndarray:
        """The width of each range in units, with a large number for an endless one."""
        return np.minimum((self.high - self.low) / self.unit, 1e9)


#: Bounds this many units away count as none.
_FAR = 1e4
#: The most, per unit of a column without a bound, that its reduced cost may be out.
_DUAL_TOLERANCE = 1e-7
_CLEARLY_INFEASIBLE = 1e-5
_INTEGER_MARGIN = 1e-5
MOST_ITERATIONS, _ACCURACY, _GAP = 120, 1e-8, 1e-5


@dataclass(kw_only=True)
class ScaledProgramme(Programme):
    """A programme in the scaled steps `u` of the columns that are not fixed."""

    columns: np.ndarray
    origin: np.ndarray
    scale: np.ndarray

    def point(self, u: np.ndarray) -> np.ndarray:
        x = self.origin.copy()
        x[self.columns] += self.scale * u
        return x


def programme_of(
    cost: np.ndarray, hessian: sparse.csr_array, rows: LinearRows, box: Box, near: np.ndarray
) -> ScaledProgramme:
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
    return ScaledProgramme(
        cost=(cost + hessian @ origin)[columns] * scale,
        hessian=sparse.csr_array(scaling @ hessian[columns][:, columns] @ scaling),
        offset=float(cost @ origin + origin @ (hessian @ origin) / 2),
        matrix=matrix,
        row_low=row_low[kept] / size[kept],
        row_high=row_high[kept] / size[kept],
        integer=np.zeros(len(columns), bool),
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
    remote = (np.abs(end) > _FAR) & (np.abs(reduced) <= _DUAL_TOLERANCE)
    end = np.where(remote, u - np.sign(reduced) * 100 * (1 + np.abs(u)), end)
    return Proof(duals, reduced, duals * np.where(usable, side, 0.0), reduced * end)


class CertifiedSolution(NamedTuple):
    """A point `u`, and the proof of a bound on `offset + gradient·u`, which is below the cost."""

    u: np.ndarray
    gradient: np.ndarray
    offset: float
    proof: Proof
    solved: bool

    @property
    def bound(self) -> float:
        return self.offset + self.proof.value


def solution_at(
    p: ScaledProgramme, u: np.ndarray, duals: np.ndarray, solved: bool
) -> CertifiedSolution:
    """A convex cost lies above its tangent at `u`, so a bound on the tangent holds for it."""
    curvature = p.hessian @ u
    proof = prove(p.cost + curvature, p.rows, p.low, p.high, duals, u)
    return CertifiedSolution(
        u, p.cost + curvature, p.offset - float(u @ curvature) / 2, proof, solved
    )


def solve(
    p: ScaledProgramme, seconds: float, iterations: int = MOST_ITERATIONS
) -> CertifiedSolution:
    """Solve with PIQP. Whatever it ends with gives a valid bound, if perhaps a useless one."""
    if not len(p.cost):
        return solution_at(p, np.zeros(0), np.zeros(0), True)
    solver = Piqp(far=_FAR)
    solver.load(p)
    found = solver.run(iterations, _ACCURACY, _GAP, seconds)
    solved, duals = found.condition == "optimal", found.duals
    u = np.clip(np.nan_to_num(found.values), p.low, p.high)
    if not solved and np.isfinite(duals).all() and duals.any():
        # Duals that prove a bound above zero on no cost at all show that there is no solution.
        ray = duals / np.abs(duals).max()
        if prove(0 * p.cost, p.rows, p.low, p.high, ray, u).value > _CLEARLY_INFEASIBLE:
            raise EmptyBox
    return solution_at(p, u, duals, solved)


def branch_and_bound(
    p: ScaledProgramme, solution: CertifiedSolution, integer: np.ndarray, options: dict[str, Any]
) -> tuple[float, np.ndarray]:
    """HiGHS's dual bound, less a margin for its tolerances; and its best point, if it has one."""
    tangent = linear_programme(solution.gradient, p.rows, p.low, p.high, integer)
    condition, u, _, bound = Highs(options).solve(replace(tangent, offset=solution.offset))
    if condition == "infeasible":
        raise EmptyBox
    if condition not in ("optimal", "time_limit", "suboptimal") or not np.isfinite(bound):
        return -np.inf, u
    return bound - _INTEGER_MARGIN * (abs(bound) + np.abs(solution.gradient).max()), u
