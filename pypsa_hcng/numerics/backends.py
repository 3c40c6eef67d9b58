"""Solvers for one round's programme."""

from typing import Any, NamedTuple, Protocol

import highspy
import linopy
import numpy as np
import piqp
import xarray as xr
from scipy import sparse

from pypsa_hcng.network.labels import expression
from pypsa_hcng.numerics.linearise import FAR, Programme


class Step(NamedTuple):
    """`condition` is linopy's word. A dual is the cost of raising its row's right-hand side."""

    condition: str
    values: np.ndarray = np.zeros(0)
    duals: np.ndarray = np.zeros(0)


class StepSolver(Protocol):
    name: str
    #: Whether it is as fast with curvature in the objective; if not, a box bounds the step.
    curved: bool

    def solve(self, programme: Programme, accuracy: float) -> Step: ...


def _rows(p: Programme) -> tuple[sparse.csc_array, np.ndarray, np.ndarray]:
    matrix = sparse.vstack([p.equalities, p.inequalities], format="csc")
    return matrix, np.r_[p.targets, p.row_low], np.r_[p.targets, p.row_high]


class Piqp:
    """A sparse interior-point method that keeps its factorisation pattern between rounds."""

    name, curved = "piqp", True

    def __init__(self) -> None:
        self._solver: Any = None

    def solve(self, programme: Programme, accuracy: float) -> Step:
        p = programme
        open_above = p.row_high > FAR
        arguments = (
            sparse.csc_matrix(p.hessian),
            p.cost,
            sparse.csc_matrix(p.equalities),
            p.targets,
            sparse.csc_matrix(p.inequalities),
            np.where(p.row_low < -FAR, np.where(open_above, -FAR, -np.inf), p.row_low),
            np.where(open_above, np.inf, p.row_high),
            np.where(p.low < -FAR, -np.inf, p.low),
            np.where(p.high > FAR, np.inf, p.high),
        )
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            self._solver.settings.max_iter = 80
            self._solver.setup(*arguments)
        else:
            self._solver.update(*arguments)
        settings = self._solver.settings
        settings.eps_abs = accuracy
        settings.eps_rel = accuracy * 1e-3
        settings.eps_duality_gap_abs = accuracy * 100
        settings.eps_duality_gap_rel = accuracy * 10
        status, result = self._solver.solve(), self._solver.result
        info = result.info
        close = max(info.primal_res / 1e-7, info.dual_res / 1e-5, info.duality_gap / 1e-4) < 1
        usable = status == piqp.PIQP_SOLVED or (status == piqp.PIQP_MAX_ITER_REACHED and close)
        if not usable or np.abs(result.x).max() > FAR / 2 or not p.within_far_rows(result.x):
            return Step("unknown")
        return Step("optimal", result.x.copy(), np.r_[-result.y, result.z_l - result.z_u])


def _with_tangents(p: Programme) -> Programme:
    """Replace each square in the cost by tangents, which lie closest together at the zero step.

    HiGHS cannot mix squares with integers, and without them its method for squares can stall.
    """
    bend = p.hessian.diagonal()
    which = np.flatnonzero(bend > 0)
    if not len(which):
        return p
    ends = np.clip([p.low[which], p.high[which]], -10, 10)
    shares = np.r_[1, 0.8, 0.6, 0.45, 0.3 * 0.5 ** np.arange(7)]
    points = (shares[:, None, None] * ends).reshape(-1, len(which))
    count, cuts = len(which), np.arange(points.size)
    column = np.tile(np.arange(count), len(points))
    slopes = sparse.csc_array(
        ((bend[which] * points).ravel(), (cuts, which[column])), (points.size, len(p.cost))
    )
    heights = sparse.csc_array((-np.ones(points.size), (cuts, column)), (points.size, count))
    size = len(p.cost) + count
    return Programme(
        cost=np.r_[p.cost, np.ones(count)],
        hessian=sparse.csc_array((size, size)),
        equalities=sparse.hstack([p.equalities, sparse.csc_array((len(p.targets), count))], "csc"),
        targets=p.targets,
        inequalities=sparse.block_array([[p.inequalities, None], [slopes, heights]], format="csc"),
        row_low=np.r_[p.row_low, np.full(points.size, -np.inf)],
        row_high=np.r_[p.row_high, (bend[which] * points**2 / 2).ravel()],
        low=np.r_[p.low, np.zeros(count)],
        high=np.r_[p.high, np.full(count, np.inf)],
        integer=np.r_[p.integer, np.zeros(count, bool)],
        offset=p.offset,
    )


class Highs:
    """HiGHS, started from the last round's basis."""

    name, curved = "highs", False
    _CONDITIONS = {  # noqa: RUF012
        "kOptimal": "optimal",
        "kInfeasible": "infeasible",
        "kUnbounded": "unbounded",
        "kUnboundedOrInfeasible": "infeasible_or_unbounded",
        "kTimeLimit": "time_limit",
        "kIterationLimit": "iteration_limit",
    }

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self._options = {"output_flag": False, "simplex_dual_edge_weight_strategy": 1}
        self._options |= options or {}
        self._basis: Any = None

    def _run(self, p: Programme) -> highspy.Highs:
        if "threads" in self._options:  # HiGHS otherwise insists on its first solve's number
            highspy.Highs.resetGlobalScheduler(True)
        solver = highspy.Highs()
        for name, value in self._options.items():
            if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS refuses the option {name}={value!r}: see its manual.")
        matrix, row_low, row_high = _rows(p)
        matrix.eliminate_zeros()
        solver.passModel(
            *(matrix.shape[1], matrix.shape[0], matrix.nnz, 1, 1, p.offset, p.cost, p.low, p.high),
            *(row_low, row_high, matrix.indptr, matrix.indices, matrix.data),
            p.integer.astype(np.int32),
        )
        if p.hessian.data.any():
            q = sparse.tril(p.hessian, format="csc")
            q.eliminate_zeros()
            solver.passHessian(q.shape[0], q.nnz, 1, q.indptr, q.indices, q.data)
        elif self._basis is not None and not p.integer.any():
            solver.setBasis(self._basis)
        solver.run()
        return solver

    def solve(self, programme: Programme, accuracy: float) -> Step:
        p = programme
        separable = p.hessian.count_nonzero() == np.count_nonzero(p.hessian.diagonal())
        if p.integer.any() and not separable:
            raise ValueError(
                "Products of different variables in the objective cannot be combined with integer "
                "decisions: use marginal_cost_quadratic, or linearized_unit_commitment=True."
            )
        solver = self._run(_with_tangents(p) if separable else p)
        condition = self._CONDITIONS.get(solver.getModelStatus().name, "unknown")
        if condition != "optimal":
            warm, self._basis = self._basis is not None, None
            return self.solve(programme, accuracy) if warm else Step(condition)
        basis, solution = solver.getBasis(), solver.getSolution()
        self._basis = basis if basis.valid else None
        duals = np.array(solution.row_dual)[: len(p.targets) + len(p.row_low)]
        return Step(condition, np.array(solution.col_value)[: len(p.cost)], duals)


class Linopy:
    """Any other solver that linopy has."""

    curved = False

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name, self._options = name, options

    def solve(self, programme: Programme, accuracy: float) -> Step:
        p, m = programme, linopy.Model()
        label = np.empty(len(p.cost), int)
        for name, integer in (("continuous", False), ("integer", True)):
            if len(which := np.flatnonzero(p.integer == integer)):
                bounds = (xr.DataArray(b[which], {name: which}) for b in (p.low, p.high))
                label[which] = m.add_variables(*bounds, name=name, integer=integer).labels.values
        matrix, row_low, row_high = _rows(p)
        rows, groups = matrix.tocsr(), []
        length = np.diff(rows.indptr)
        width = 2 ** np.ceil(np.log2(np.maximum(length, 1))).astype(int)
        equal = row_low == row_high
        for sign, rhs, wanted in (
            ("=", row_low, equal),
            (">=", row_low, ~equal),
            ("<=", row_high, ~equal),
        ):
            for terms in np.unique(width):
                if len(which := np.flatnonzero(wanted & np.isfinite(rhs) & (width == terms))):
                    inside = np.arange(terms) < length[which, None]
                    entry = np.where(inside, rows.indptr[which, None] + np.arange(terms), 0)
                    lhs = expression(
                        m, rows.data[entry] * inside, label[rows.indices[entry]], "row"
                    )
                    target = xr.DataArray(rhs[which], {"row": lhs.indexes["row"]})
                    groups.append((which, m.add_constraints(lhs, sign, target).name))
        m.objective = expression(m, p.cost[None], label[None], "row").sum()
        if p.hessian.data.any():
            q = p.hessian.tocoo()
            left, right = (
                expression(m, values[q.data != 0, None], label[index[q.data != 0], None], "row")
                for values, index in ((q.data / 2, q.row), (np.ones(q.nnz), q.col))
            )
            m.objective = (left * right).sum() + m.objective.expression
        _, condition = m.solve(solver_name=self.name, progress=False, **self._options)
        if condition != "optimal":
            return Step(condition)
        values = np.concatenate([v.solution.values for _, v in m.variables.items()])
        duals = np.zeros(len(length))
        for which, name in groups if not p.integer.any() else ():
            duals[which] += np.nan_to_num(m.constraints[name].dual.values)
        return Step(condition, np.nan_to_num(values[label]), duals)
