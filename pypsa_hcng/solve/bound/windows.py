"""Narrow pressures and flows by minimising and maximising each over a few steps of the relaxation.

The rows of the other steps are priced by their duals. That gives one more row, which every
dispatch meets that is no dearer than the cutoff.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pypsa_hcng.numerics.backends import Highs
from pypsa_hcng.numerics.programme import LinearRows, linear_programme, stacked
from pypsa_hcng.solve.bound.box import PRICED, Box
from pypsa_hcng.solve.bound.duality import CertifiedSolution, ScaledProgramme, prove

#: Rows that reach more columns than this outside a window, such as a CO₂ limit, are priced.
_MOST_OUTSIDE = 6
#: A bound is left alone once a solution has come within this share of its range.
_CLOSE = 0.02


def narrow_by_reduced_costs(
    box: Box, p: ScaledProgramme, solution: CertifiedSolution, room: float
) -> None:
    """No column can leave its best bound by more than `room` pays for."""
    proof = solution.proof
    priced = np.abs(proof.reduced) > 1e-9
    reduced = proof.reduced[priced]
    limit = (room + proof.by_column[priced]) / reduced
    limit = p.origin[p.columns[priced]] + p.scale[priced] * limit
    rises = reduced > 0
    box.narrow(p.columns[priced], np.where(rises, -np.inf, limit), np.where(rises, limit, np.inf))


def _window(
    p: ScaledProgramme,
    solution: CertifiedSolution,
    room: float,
    inside: np.ndarray,
    barred: np.ndarray,
) -> tuple[LinearRows, np.ndarray]:
    """The rows that touch some columns and the row of the cutoff, over the columns they have."""
    matrix, proof = p.rows.matrix, solution.proof
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    within = pattern @ inside
    local = (within > 0) & (np.diff(matrix.indptr) - within <= _MOST_OUTSIDE)
    kept = np.flatnonzero(local & (pattern @ barred == 0))
    rows = p.rows.take(kept)
    columns = np.unique(rows.matrix.indices)
    rows = rows._replace(matrix=rows.matrix[:, columns])
    if np.isfinite(room):
        prices = proof.reduced[columns] + proof.duals[kept] @ rows.matrix
        limit = room + proof.by_row[kept].sum() + proof.by_column[columns].sum()
        size = max(np.abs(prices).max(initial=0), 1e-6)
        row = sparse.csr_array(prices[None] / size)
        rows = stacked([rows, LinearRows(row, np.array([-np.inf]), np.array([limit / size]))])
    return rows, columns


def narrow_window(
    box: Box,
    p: ScaledProgramme,
    solution: CertifiedSolution,
    room: float,
    steps: np.ndarray,
    targets: np.ndarray,
    expired: Callable[[], bool],
) -> None:
    """Narrow the `targets` within some steps. `room` is the cutoff less the solution's bound."""
    step = box.step[p.columns]
    rows, columns = _window(p, solution, room, np.isin(step, steps), step == PRICED)
    labels, low, high = p.columns[columns], p.low[columns], p.high[columns]
    cost = np.zeros(len(columns))
    solver = Highs({"presolve": "off", "simplex_strategy": 4})  # primal: only the costs change
    solver.load(linear_programme(cost, rows, low, high))
    wanted = np.flatnonzero(np.isin(labels, targets))
    near = _CLOSE * (high - low)[wanted]
    seen = np.array([solution.u[columns[wanted]]] * 2)
    for side, sign in enumerate((1.0, -1.0)):
        for i, column in enumerate(wanted.tolist()):
            if sign * (seen[side, i] - (low, high)[side][column]) <= near[i]:
                continue
            if expired():
                return
            cost[column] = sign
            solver.set_cost(column, sign)
            condition, u, duals, _ = solver.run()
            if condition == "optimal":
                seen = np.array([np.minimum(seen[0], u[wanted]), np.maximum(seen[1], u[wanted])])
                limit = sign * prove(cost, rows, low, high, duals, u).value
                limit = p.origin[labels[column]] + p.scale[columns[column]] * limit
                box.narrow(labels[[column]], *((limit, np.inf), (-np.inf, limit))[side])
            cost[column] = 0.0
            solver.set_cost(column, 0.0)
