"""The solvers of a `Programme`, behind one interface."""

from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import Any, ClassVar, NamedTuple, Protocol

import highspy
import linopy
import numpy as np
import piqp
import xarray as xr
from scipy import sparse

from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.numerics.programme import Programme, linear_programme, linear_rows
from pypsa_hcng.numerics.status import Condition

#: Interior-point methods leave out bounds this many typical sizes away, and stay well short.
FAR = 1e5
#: A programme with more rows than this may take seconds to solve.
_LARGE = 20_000


class Solution(NamedTuple):
    """What a back end found. A dual is the cost of raising its row's right-hand side."""

    condition: Condition
    values: np.ndarray = np.zeros(0)
    duals: np.ndarray = np.zeros(0)
    #: The dual bound of a search over integers.
    bound: float = -np.inf


class Backend(Protocol):
    """Solves one programme after another. They all have the same pattern of entries."""

    name: str
    #: Whether it is as fast with curvature in the objective; if not, a box bounds the step.
    curved: bool
    #: Whether it takes integers, and tells an infeasible programme from an unbounded one.
    complete: bool

    def solve(self, programme: Programme, accuracy: float) -> Solution: ...


def duals_fit(p: Programme, x: np.ndarray, duals: np.ndarray) -> bool:
    """Whether duals prove a point optimal: only the limits that it rests on have a price."""
    if not (np.abs(duals) < 1e15).all():
        return False
    gradient, values = p.cost + p.hessian @ x, p.matrix @ x
    prices, size = np.r_[duals, gradient - duals @ p.matrix], np.abs(gradient) @ np.abs(x) + 1
    above, below = np.r_[values - p.row_low, x - p.low], np.r_[p.row_high - values, p.high - x]
    return bool(np.abs(prices) @ np.clip(np.where(prices > 0, above, below), 0, 1) < 1e-4 * size)


def keeps_inequalities(p: Programme, x: np.ndarray) -> bool:
    """Whether a point meets the inequalities, of which interior-point methods omit the far ones."""
    values = p.matrix @ x
    within = (values > p.row_low - 1e-4) & (values < p.row_high + 1e-4)
    return bool((within | (p.row_low == p.row_high)).all())


class Piqp:
    """A sparse interior-point method that keeps its factorisation pattern between programmes."""

    name, curved, complete = "piqp", True, False

    def __init__(self, options: dict[str, Any] | None = None, far: float | None = None) -> None:
        """It takes none of the user's `options`, which are for the complete solver behind it."""
        self._solver: Any = None
        self._far = far or FAR

    def load(self, p: Programme) -> None:
        """Take a programme, without the limits that are far away."""
        if self._solver is None:
            self._equal = p.row_low == p.row_high
        equal, ranged, far = p.rows.take(self._equal), p.rows.take(~self._equal), self._far
        open_above = ranged.high > far
        arguments = (
            sparse.csc_matrix(p.hessian),
            p.cost,
            sparse.csc_matrix(equal.matrix),
            equal.high,
            sparse.csc_matrix(ranged.matrix),
            np.where(ranged.low < -far, np.where(open_above, -far, -np.inf), ranged.low),
            np.where(open_above, np.inf, ranged.high),
            np.where(p.low < -far, -np.inf, p.low),
            np.where(p.high > far, np.inf, p.high),
        )
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            self._solver.setup(*arguments)
        else:
            self._solver.update(*arguments)

    def run(
        self, iterations: int, accuracy: float, gap: float, seconds: float = np.inf
    ) -> Solution:
        """Iterate on the loaded programme. Any ending comes with the last values and duals."""
        if len(self._equal) > _LARGE and np.isfinite(seconds):
            # PIQP has no time limit. One iteration, with its start, shows how many there is time
            # for.
            began = perf_counter()
            self.run(1, accuracy, gap)
            trial = perf_counter() - began + 1e-6
            iterations = int(np.clip(2 * (seconds - trial) / trial, 1, iterations))
        settings = self._solver.settings
        settings.max_iter, settings.eps_duality_gap_abs = iterations, gap
        settings.eps_abs, settings.eps_rel = accuracy, accuracy * 1e-3
        settings.eps_duality_gap_rel = accuracy * 10
        status, result = self._solver.solve(), self._solver.result
        duals, info = np.zeros(len(self._equal)), result.info
        duals[self._equal], duals[~self._equal] = -result.y, result.z_l - result.z_u
        close = max(info.primal_res / 1e-7, info.dual_res / 1e-5, info.duality_gap / 1e-4) < 1
        usable = status == piqp.PIQP_SOLVED or (status == piqp.PIQP_MAX_ITER_REACHED and close)
        return Solution(Condition.OPTIMAL if usable else Condition.UNKNOWN, result.x.copy(), duals)

    def solve(self, programme: Programme, accuracy: float) -> Solution:
        self.load(programme)
        found = self.run(80, accuracy, 100 * accuracy, deadline.remaining())
        near = np.abs(found.values).max() <= self._far / 2
        if found.condition == "optimal" and near and keeps_inequalities(programme, found.values):
            return found
        return Solution(Condition.TIME_LIMIT if deadline.passed() else Condition.UNKNOWN)


def _with_tangents(p: Programme) -> Programme:
    """Replace each square in the cost by tangents, which lie closest together at zero.

    HiGHS cannot mix squares with integers, and without them its method for squares can stall.
    """
    curvature = p.hessian.diagonal()
    which = np.flatnonzero(curvature > 0)
    if not len(which):
        return p
    ends = np.clip([p.low[which], p.high[which]], -10, 10)
    shares = np.r_[1, 0.8, 0.6, 0.45, 0.3 * 0.5 ** np.arange(7)]
    points = (shares[:, None, None] * ends).reshape(-1, len(which))
    squares, slopes = len(p.cost) + np.arange(len(which)), curvature[which] * points
    p = replace(p, hessian=sparse.csr_array(p.hessian.shape))
    p = p.with_columns(np.ones(len(which)), 0.0, np.inf)
    terms = [(slopes, which), (-1.0, squares)]
    return p.with_rows(linear_rows(len(p.cost), terms, -np.inf, curvature[which] * points**2 / 2))


class Highs:
    """HiGHS, started from the last programme's basis."""

    name, curved, complete = "highs", False, True
    _CONDITIONS: ClassVar = {
        "kOptimal": Condition.OPTIMAL,
        "kInfeasible": Condition.INFEASIBLE,
        "kUnbounded": Condition.UNBOUNDED,
        "kUnboundedOrInfeasible": Condition.INFEASIBLE_OR_UNBOUNDED,
        "kTimeLimit": Condition.TIME_LIMIT,
        "kSolutionLimit": Condition.SUBOPTIMAL,
        "kIterationLimit": Condition.ITERATION_LIMIT,
    }

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self._options: dict[str, Any] = {
            "output_flag": False,
            "simplex_dual_edge_weight_strategy": 1,
        }
        self._options |= options or {}
        self._basis: Any = None

    def load(self, p: Programme) -> None:
        """Take a programme."""
        if "threads" in self._options:  # HiGHS otherwise insists on its first solve's number
            highspy.Highs.resetGlobalScheduler(True)
        self._solver = solver = highspy.Highs()
        # With a method for linear programmes, HiGHS would ignore the integers.
        for name, value in (
            self._options | ({"solver": "choose"} if p.integer.any() else {})
        ).items():
            if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS refuses the option {name}={value!r}: see its manual.")
        matrix, self._integer = p.matrix.tocsc(), p.integer.any()
        matrix.eliminate_zeros()
        solver.passModel(
            *(matrix.shape[1], matrix.shape[0], matrix.nnz, 1, 1, p.offset, p.cost, p.low, p.high),
            *(p.row_low, p.row_high, matrix.indptr, matrix.indices, matrix.data),
            p.integer.astype(np.int32),
        )
        if p.hessian.data.any():
            q = sparse.tril(p.hessian, format="csc")
            q.eliminate_zeros()
            solver.passHessian(q.shape[0], q.nnz, 1, q.indptr, q.indices, q.data)
        elif self._basis is not None and not self._integer:
            solver.setBasis(self._basis)

    def set_cost(self, column: int, cost: float) -> None:
        """Change one cost of the loaded programme."""
        self._solver.changeColCost(column, cost)

    def run(self) -> Solution:
        """Solve the loaded programme."""
        solver = self._solver
        limit = min(self._options.get("time_limit", np.inf), deadline.remaining())
        solver.setOptionValue("time_limit", solver.getRunTime() + limit)
        solver.run()
        condition = self._CONDITIONS.get(solver.getModelStatus().name, Condition.UNKNOWN)
        bound = solver.getInfo().mip_dual_bound if self._integer else -np.inf
        # A search that a limit has stopped may still have a solution.
        if condition != "optimal" and not (
            self._integer and solver.getInfo().primal_solution_status == 2
        ):
            return Solution(condition, bound=bound)
        found = solver.getSolution()
        return Solution(condition, np.array(found.col_value), np.array(found.row_dual), bound)

    def solve(self, programme: Programme, accuracy: float = 0.0) -> Solution:
        p = programme
        separable = p.hessian.count_nonzero() == np.count_nonzero(p.hessian.diagonal())
        if p.integer.any() and not separable:
            raise ValueError(
                "Products of different variables in the objective cannot be combined with integer "
                "decisions: use marginal_cost_quadratic, or linearized_unit_commitment=True."
            )
        self.load(_with_tangents(p) if separable else p)
        found, warm, self._basis = self.run(), self._basis is not None, None
        if found.condition == "unknown" and self._options.get("run_crossover", "on") != "on":
            self._options["run_crossover"], warm = "on", True  # it stopped short of the tolerances
        if not len(found.values):
            return self.solve(programme, accuracy) if warm and not deadline.passed() else found
        if (basis := self._solver.getBasis()).valid:
            self._basis = basis
        return found._replace(
            values=found.values[: len(p.cost)], duals=found.duals[: len(p.row_low)]
        )


#: What the solvers that linopy calls name their limit in seconds.
_TIME_LIMITS = {
    "highs": "time_limit",
    "scip": "limits/time",
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "cbc": "sec",
    "copt": "TimeLimit",
    "mosek": "MSK_DPAR_OPTIMIZER_MAX_TIME",
}


def time_limit_option(solver: str) -> dict[str, float]:
    """The option that gives one of linopy's solvers the time that is left, if that is limited."""
    limited = solver in _TIME_LIMITS and np.isfinite(seconds := deadline.remaining())
    return {_TIME_LIMITS[solver]: max(seconds, 1e-3)} if limited else {}


class Linopy:
    """Any other solver that linopy has."""

    curved, complete = False, True

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name, self._options, self._pricing = name, options, Highs()

    def solve(self, programme: Programme, accuracy: float) -> Solution:
        p, m = programme, linopy.Model()
        label = np.empty(len(p.cost), int)
        for name, integer in (("continuous", False), ("integer", True)):
            if len(which := np.flatnonzero(p.integer == integer)):
                bounds = (xr.DataArray(b[which], {name: which}) for b in (p.low, p.high))
                label[which] = m.add_variables(*bounds, name=name, integer=integer).labels.values
        (rows, row_low, row_high), groups = p.rows, []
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
        options = self._options | time_limit_option(self.name)
        _, condition = m.solve(solver_name=self.name, progress=False, **options)
        if condition != "optimal":
            return Solution(Condition(condition))
        values = np.concatenate([v.solution.values for _, v in m.variables.items()])
        x, duals = np.nan_to_num(values[label]), np.zeros(len(length))
        if not p.integer.any():
            for which, name in groups:
                with suppress(AttributeError):  # some solvers give no duals at all
                    duals[which] += np.nan_to_num(m.constraints[name].dual.values)
            # Others give those of their presolved programme. Any optimal duals suit any optimum.
            if not duals_fit(p, x, duals):
                tangent = linear_programme(p.cost + p.hessian @ x, p.rows, p.low, p.high)
                found = self._pricing.solve(tangent)
                return found._replace(values=x) if found.condition == "optimal" else found
        return Solution(Condition.OPTIMAL, x, duals)


#: The back ends that we call directly, by `solver_name`. Any other name goes through linopy.
BACKENDS: dict[str, Any] = {backend.name: backend for backend in (Highs, Piqp)}
