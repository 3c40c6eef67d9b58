"""Raise the bound by turns: add cuts while they pay, then narrow the box and start over.

To narrow the box, each pressure and flow is minimised and maximised over a few snapshots. The
other snapshots are priced by their duals, and the dispatch's cost is a cutoff. Integers are relaxed
at first, and half the time is kept for branch and bound on the last relaxation, which sees a
quadratic cost as its tangent. If there is no time for one relaxation with envelopes, the bound is
that of a transport model whose limits were propagated through the balances and the pipe law.
"""

import logging
from collections.abc import Callable
from time import thread_time

import numpy as np
from scipy import sparse

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import Highs
from pypsa_hcng.numerics.programme import LinearRows, Problem, linear_programme, stacked
from pypsa_hcng.solve.bound import duality
from pypsa_hcng.solve.bound.duality import (
    PRICED,
    Box,
    CertifiedSolution,
    EmptyBox,
    ScaledProgramme,
    prove,
)
from pypsa_hcng.solve.bound.relaxation import Relaxation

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
    """Minimise and maximise each of the `targets` over the rows of some steps.

    The other rows are priced by their duals. That gives one more row, which every dispatch within
    the cutoff meets. `room` is the cutoff less the solution's bound.
    """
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


logger = logging.getLogger("pypsa_hcng")

#: A dispatch meets the laws within tolerances. The cutoff is this share above its cost.
_LENIENCE = 1e-5
#: Without a dispatch, gains are judged against this gap.
_ASSUMED_GAP = 0.01
#: Shares of the gap. A round of cuts that closes less is the last. After a pass over the windows
#: that closes less they get deeper, and if they cannot, the search ends at the least gain.
_CUT_GAIN, _PASS_GAIN, _LEAST_GAIN = 0.03, 0.3, 0.02
#: The most steps before its own that a window covers.
_DEEPEST = 2


#: `first_bound` searches over at most this many integers, and only briefly.
_FEW_INTEGERS = 150
#: With more streams than this, it balances each gas over the whole network alone.
_MANY_STREAMS = 8000
#: With so many rows it stops early, as further iterations take seconds and gain little.
_MANY_ROWS, _FEW_ITERATIONS = 50_000, 10
_BRIEF_SEARCH = {"mip_max_nodes": 50, "mip_rel_gap": 1e-3}


class Search:
    """Costs are in the relaxation's unit. `best` holds for each dispatch within the cutoff."""

    def __init__(
        self, relaxation: Relaxation, dispatch: np.ndarray | None, seconds: float, target: float
    ) -> None:
        self.relaxation, self.target = relaxation, target
        self.near = None if dispatch is None else relaxation.completed(dispatch)
        self.cost = np.inf if self.near is None else relaxation.objective(self.near)
        self.cutoff = self.cost + _LENIENCE * (abs(self.cost) + 1)
        self.best = -np.inf
        self.deadline = thread_time() + seconds
        #: Seconds that the last round took.
        self.pace = 0.0

    def _time_left(self) -> float:
        return min(self.deadline - thread_time(), deadline.remaining())

    def _gap(self) -> float:
        return self.cost - self.best if np.isfinite(self.cost) else _ASSUMED_GAP * abs(self.best)

    def _is_close(self) -> bool:
        return bool(np.isfinite(self.cost) and self._gap() <= self.target * abs(self.cost) + 1e-6)

    def _goes_on(self) -> bool:
        return not self._is_close() and self._time_left() > self.pace

    def _is_late(self) -> bool:
        """Whether the time that is left is needed to cash in a narrower box."""
        return self._time_left() < 2.5 * self.pace

    def _solve(self, envelopes: bool = True) -> tuple[ScaledProgramme, CertifiedSolution]:
        began = thread_time()
        p = self.relaxation.programme(self.near, envelopes)
        solution = duality.solve(p, self._time_left() if envelopes else np.inf)
        self.best, self.pace = max(self.best, solution.bound), thread_time() - began
        logger.debug(
            "Bound %.10g from %d rows (solved: %s), with %.1f s left.",
            *(solution.bound * self.relaxation.cost_unit, len(p.rows.low)),
            *(solution.solved, self._time_left()),
        )
        return p, solution

    def _cut(self) -> tuple[ScaledProgramme, CertifiedSolution]:
        """Solve and add cuts, until that gains little."""
        first = True
        while True:
            before = self.best
            p, solution = self._solve()
            x = p.point(solution.u)
            if not np.isfinite(self.cost):
                self.near = self.relaxation.completed(x)
            pays = first or self.best - before > _CUT_GAIN * self._gap()
            if not (self.relaxation.cut(x) and pays and self._goes_on()):
                return p, solution
            first = False

    def _narrow(self, p: ScaledProgramme, solution: CertifiedSolution, depth: int) -> None:
        relaxation, room = self.relaxation, self.cutoff - solution.bound
        if np.isfinite(room):
            narrow_by_reduced_costs(relaxation.box, p, solution, room)
        for steps, targets in relaxation.windows(depth):
            if self._is_late():
                break
            narrow_window(relaxation.box, p, solution, room, steps, targets, self._is_late)
        relaxation.propagate()

    def _tighten(self) -> tuple[ScaledProgramme, CertifiedSolution]:
        p, solution = self._cut()
        depth = 0
        while not self._is_close() and self._time_left() > 4 * self.pace:
            before, began = self.best, thread_time()
            self._narrow(p, solution, depth)
            p, solution = self._cut()
            if self.best - before > _PASS_GAIN * self._gap():
                continue
            if depth < _DEEPEST and self._time_left() > 4 * (thread_time() - began):
                depth += 1
            elif not self.best - before > _LEAST_GAIN * self._gap():
                break
        return p, solution

    def run(self) -> None:
        relaxation = self.relaxation
        relaxation.propagate()
        p, solution = self._solve(envelopes=False)
        whole = relaxation.integer[p.columns].any()
        reserve = min(self._time_left() / 2, 1e6) if whole else 0.0
        self.deadline -= reserve
        if relaxation.pipes and self._goes_on():
            p, solution = self._tighten()
        elif relaxation.commodities and self._goes_on():
            p, solution = self._solve()
        self.deadline += reserve
        integer = relaxation.integer[p.columns]
        if integer.any() and self._goes_on() and solution.solved:
            options = {"time_limit": max(self._time_left(), 0.0), "mip_rel_gap": self.target / 4}
            self.best = max(self.best, duality.branch_and_bound(p, solution, integer, options)[0])


def bound_of(
    model: GasModel, problem: Problem, dispatch: np.ndarray | None, seconds: float, target: float
) -> float:
    """A lower bound on the cost of each dispatch that is no dearer than `dispatch`."""
    try:
        search = Search(Relaxation(model, problem), dispatch, seconds, target)
        search.run()
    except EmptyBox:
        # No exact dispatch is within the cutoff. If one is known, the caller will say so aloud.
        return np.inf
    return search.best * search.relaxation.cost_unit


def first_bound(model: GasModel, problem: Problem, always: bool) -> tuple[float, np.ndarray | None]:
    """The bound of one relaxation, and its point if that has whole integers.

    The work does not depend on the clock, so a dispatch that starts from the point is repeatable.
    A large relaxation is only solved if the bound is `always` wanted.
    """
    large = model.tracking is not None and len(model.tracking.streams.amount) > _MANY_STREAMS
    if large and not always:
        return -np.inf, None
    try:
        relaxation = Relaxation(model, problem, pooled=large)
        relaxation.propagate()
        small = (relaxation.integer & (relaxation.box.widths() > 0)).sum() <= _FEW_INTEGERS
        if not (small or always) or deadline.passed():
            return -np.inf, None
        p = relaxation.programme(None)
        iterations = _FEW_ITERATIONS if len(p.row_low) > _MANY_ROWS else duality.MOST_ITERATIONS
        solution = duality.solve(p, deadline.remaining(), iterations)
        integer = relaxation.integer[p.columns]
        bound, u = solution.bound, solution.u if small and solution.solved else np.zeros(0)
        if small and integer.any():
            whole, u = duality.branch_and_bound(p, solution, integer, _BRIEF_SEARCH)
            bound = max(bound, whole)
    except EmptyBox:
        return np.inf, None
    return bound * relaxation.cost_unit, p.point(u)[: len(problem.cost)] if len(u) else None
